"""Every allocation method. Validation, the API description and the contract tests follow from this list."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, get_args

from pydantic import Field

from app.methods.atkinson import Atkinson
from app.methods.base import Method
from app.methods.block_urn import BlockUrn
from app.methods.blocks import PermutedBlocks
from app.methods.cara import Cara
from app.methods.coins import AdjustableCoin, BigStick, CovariateAdjustableCoin, Efron, UrnDesign, WeiCoin
from app.methods.complete import Complete
from app.methods.drop_the_loser import DropTheLoser
from app.methods.functional_urn import FunctionalUrn
from app.methods.interacting_urns import InteractingUrns
from app.methods.markov import MarkovChain, PlayTheWinner, UpAndDown
from app.methods.minimization import HuHu, Minimization
from app.methods.targeted_coins import Dawd, Dbcd, Erade, PowerCoin, ReinforcedDbcd
from app.methods.thompson import Thompson
from app.methods.urns import EstimationAdjustedUrn, PolyaUrn, RandomizedPlayTheWinner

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
