"""Every allocation method. Validation, the API description and the contract tests follow from this list."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, get_args

from pydantic import Field

from app.methods.base import Method
from app.methods.blocks import PermutedBlocks
from app.methods.complete import Complete
from app.methods.interacting_urns import InteractingUrns

_REGISTERED: list[type[Method]] = [
    Complete,
    PermutedBlocks,
    InteractingUrns,
]

METHODS = {get_args(method.model_fields["method"].annotation)[0]: method for method in _REGISTERED}

if TYPE_CHECKING:
    Design = Method
else:
    Design = Annotated[reduce(or_, _REGISTERED), Field(discriminator="method")]
