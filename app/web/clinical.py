"""What the pages of sites and pharmacies share: reading their forms, and putting faults in their words."""

import re
from typing import Any

from starlette.responses import Response

from app.definition.errors import Fault, InvalidInput, join_fields
from app.trials.participants import Participant, read_participant
from app.web.rendering import link
from app.web.visit import Visit

LABELS = {
    "id": "Participant id",
    "value": "Outcome",
    "covariates": "Corrected details",
    "duplicate_of": "The other id",
    "manual.arm": "Arm that was assigned",
    "manual.reason": "Reason",
    "manual.assigned_at": "Time of assignment (UTC)",
    "participant_column": "Column of ids",
    "outcome_column": "Column of outcomes",
    "missing": "Codes for no outcome",
    "decimal": "Decimal mark",
    "encoding": "Encoding",
    "sheet": "Sheet",
}
_FIELD_IN_MESSAGE = re.compile(r"`(\w+)`|\b(manual\.assigned_at)\b")


def label_of(field: str) -> str:
    if field.startswith("covariates."):
        return field.removeprefix("covariates.")
    return LABELS.get(field, field.capitalize())


def plainly(message: str) -> str:
    """A message that was written for the API, with the form's labels for the fields that it names."""
    return _FIELD_IN_MESSAGE.sub(
        lambda found: f"“{LABELS[name]}”" if (name := found[1] or found[2]) in LABELS else found[0], message
    )


def clinical_page(visit: Visit, template: str, **values: Any) -> Response:
    return visit.page(f"clinical/{template}.html", label_of=label_of, plainly=plainly, **values)


def require_filled(visit: Visit, *names: str) -> None:
    """For fields where a blank would mean something else to the use case, such as a retraction."""
    if faults := [Fault(name, "is required") for name in names if visit.text(name) is None]:
        raise InvalidInput.of(faults)


def typed_covariates(visit: Visit) -> dict[str, object]:
    """Those that were filled in."""
    typed = {
        covariate.name: (visit.number if covariate.numeric else visit.text)(
            join_fields("covariates", covariate.name)
        )
        for covariate in visit.trial.covariates
    }
    return {name: value for name, value in typed.items() if value is not None}


def named_participant(visit: Visit) -> Participant:
    """The one in the address."""
    return read_participant(
        visit.service, visit.actor, visit.trial.id, visit.request.query_params.get("id", "")
    )


def page_of(visit: Visit, participant: str) -> str:
    return link(visit.at("participant"), id=participant)
