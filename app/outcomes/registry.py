"""Every type of outcome. Validation, the API description, the console's form and the contract tests follow."""

from typing import Annotated, get_args

from pydantic import Field

from app.outcomes.base import OutcomeType
from app.outcomes.binary import BinaryOutcome
from app.outcomes.continuous import ContinuousOutcome
from app.outcomes.ordinal import OrdinalOutcome
from app.outcomes.time_to_event import TimeToEventOutcome

_Registered = BinaryOutcome | ContinuousOutcome | OrdinalOutcome | TimeToEventOutcome

Outcome = Annotated[_Registered, Field(discriminator="type")]
OUTCOME_TYPES: dict[str, type[OutcomeType]] = {
    get_args(kind.model_fields["type"].annotation)[0]: kind for kind in get_args(_Registered)
}
