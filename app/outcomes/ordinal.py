"""One of several ordered levels, such as the modified Rankin scale."""

from functools import cached_property
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from app.common.arrays import Flags, Floats
from app.common.text import Choices, Name, require_distinct
from app.inference.adjustment import Sample
from app.inference.effects import Effect, Measure
from app.inference.ranks import compare_levels, levels_effect
from app.outcomes.base import Description, OutcomeType
from app.outcomes.continuous import ContinuousTally
from app.outcomes.distributions import LevelDistribution

MAX_LEVELS = 30


class OrdinalOutcome(OutcomeType):
    """`levels` runs from the lowest to the highest, and `better` says which end is good for the patient."""

    type: Literal["ordinal"]
    levels: list[Name] = Field(
        min_length=2, max_length=MAX_LEVELS, title="Levels", description="From the lowest to the highest"
    )
    better: Literal["higher", "lower"] = Field(title="Better for the patient")

    tally = ContinuousTally  # of the levels' positions, from 0
    examples: ClassVar[list[dict[str, object]]] = [
        {"levels": ["none", "some", "marked"], "better": "higher"},
        {"levels": ["0", "1", "2", "3", "4", "5", "6"], "better": "lower"},
    ]
    statistics = ("analysis",)
    measures = ("odds_ratio",)
    needs_patients = True
    distribution = LevelDistribution
    title = "Ordinal: one of several ordered levels"
    response_name = "mean level"
    chart = "bars"
    reasons: ClassVar[dict[str, str]] = {
        "infinite ratio": "the odds ratio is infinite, since no patient on the arm has a lower level than a control "
        "patient of the same stratum",
    }

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_distinct("levels", self.levels)
        return self

    @property
    def labels(self) -> list[str]:
        return self.levels

    @cached_property
    def _choices(self) -> Choices:
        return Choices(self.levels)

    def read(self, field: str, value: object) -> str:
        # Scales are often numbered, and a program then sends a number.
        whole = isinstance(value, int) and not isinstance(value, bool)
        return self._choices.label(field, str(value) if whole else value)

    def number(self, value: object) -> float:
        return float(self.levels.index(str(value)))

    @property
    def higher_is_better(self) -> bool:
        return self.better == "higher"

    @property
    def response_range(self) -> tuple[float, float]:
        return 0, len(self.levels) - 1

    def regress(
        self, sample: Sample, measure: Measure, failures: bool, standardize: bool, estimate: bool
    ) -> Floats:
        return compare_levels(sample, len(self.levels), estimate)

    def unadjusted_effect(self, rows: Floats, stratified: Flags) -> Effect:
        return levels_effect(rows, stratified)

    def regression_words(self, measure: Measure) -> tuple[str, str]:
        return "Score test of proportional odds regression on the covariates", "the model's odds ratio"

    def null_range(
        self, lowest: float | None, highest: float | None, sd: float | None
    ) -> tuple[float, float]:
        top = len(self.levels) - 1
        return 0.1 * top if lowest is None else lowest, 0.9 * top if highest is None else highest

    def null_count(self, lowest: float, highest: float) -> int:
        return 5

    def describe(self, values: Floats) -> Description:
        return {"levels": {level: int((values == at).sum()) for at, level in enumerate(self.levels)}}

    @property
    def description(self) -> str:
        end = "later" if self.higher_is_better else "earlier"
        return f"One of {', '.join(self.levels)}; {end} in this list is better"

    @property
    def ratio_of(self) -> str:
        return f"a level nearer to “{self.levels[-1]}”"

    @property
    def measure(self) -> str:
        return "mean level"

    def summary_words(self, difference: float) -> tuple[str, str]:
        return "The mean level", f"{difference:.3g} levels"
