"""How a definition says that its arms are to be compared."""

from typing import Literal

from pydantic import Field

from app.common.model import Model
from app.common.text import Name
from app.inference.effects import Measure

MAX_TERMS = 51


class AnalysisPlan(Model):
    """Whatever is left out follows the design."""

    measure: Measure | None = Field(
        None,
        description="Only a binary outcome has a choice: `difference`, the default, `risk_ratio` or `odds_ratio`",
    )
    event: Literal["success", "failure"] | None = Field(
        None, description="For a binary outcome: the result that is counted, which is `success` by default"
    )
    strata: list[Name] | None = Field(
        None,
        max_length=MAX_TERMS,
        description="Arms are compared within these: covariates with levels or cuts, or `site`. "
        "The trial's strata by default",
    )
    adjust: list[Name] | None = Field(
        None,
        max_length=MAX_TERMS,
        description="Covariates for a regression. By default those that the design uses beyond its strata",
    )
