"""Every allocation method, and its description for users.

Validation, the API description and the contract tests follow from this list.
"""

from functools import reduce
from inspect import cleandoc
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, get_args

from pydantic import BaseModel, Field

from app.methods.base import Family, Method
from app.methods.covariate_adaptive.atkinson import Atkinson
from app.methods.covariate_adaptive.minimization import HuHu, Minimization
from app.methods.covariate_adjusted.cara import Cara
from app.methods.covariate_adjusted.functional_urn import FunctionalUrn
from app.methods.covariate_adjusted.interacting_urns import InteractingUrns
from app.methods.response_adaptive.markov import MarkovChain, PlayTheWinner, UpAndDown
from app.methods.response_adaptive.targeted_coins import Dawd, Dbcd, Erade, PowerCoin, ReinforcedDbcd
from app.methods.response_adaptive.thompson import Thompson
from app.methods.response_adaptive.urns import (
    DropTheLoser,
    EstimationAdjustedUrn,
    PolyaUrn,
    RandomizedPlayTheWinner,
)
from app.methods.restricted.blocks import BlockUrn, PermutedBlocks
from app.methods.restricted.coins import (
    AdjustableCoin,
    BigStick,
    CovariateAdjustableCoin,
    Efron,
    UrnDesign,
    WeiCoin,
)
from app.methods.restricted.complete import Complete

_REGISTERED: list[type[Method]] = [
    Complete,
    PermutedBlocks,
    BlockUrn,
    BigStick,
    Efron,
    WeiCoin,
    UrnDesign,
    AdjustableCoin,
    CovariateAdjustableCoin,
    Minimization,
    HuHu,
    Atkinson,
    PlayTheWinner,
    MarkovChain,
    UpAndDown,
    RandomizedPlayTheWinner,
    PolyaUrn,
    EstimationAdjustedUrn,
    DropTheLoser,
    Dbcd,
    Erade,
    ReinforcedDbcd,
    PowerCoin,
    Dawd,
    Thompson,
    Cara,
    InteractingUrns,
    FunctionalUrn,
]

METHODS = {get_args(method.model_fields["method"].annotation)[0]: method for method in _REGISTERED}

if TYPE_CHECKING:
    Design = Method
else:
    Design = Annotated[reduce(or_, _REGISTERED), Field(discriminator="method")]


class MethodDescription(BaseModel):
    name: str
    family: Family
    description: str
    source: str
    uses_outcomes: bool
    parameters: dict[str, Any] = Field(description="The JSON Schema of `design` for this method")


def describe(name: str, method: type[Method]) -> MethodDescription:
    return MethodDescription(
        name=name,
        family=method.family,
        description=cleandoc(method.__doc__ or ""),
        source=method.source,
        uses_outcomes=method.uses_outcomes,
        parameters=method.model_json_schema(),
    )


def catalogue() -> list[MethodDescription]:
    return [describe(name, method) for name, method in METHODS.items()]
