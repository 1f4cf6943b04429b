"""The monitoring plan: when the board looks, what it tests, and how the error rate is spent."""

from itertools import pairwise
from math import log
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from app.common.arrays import Floats
from app.common.errors import InvalidInput
from app.common.model import LARGEST_NUMBER, Model, Number, is_stored
from app.inference.effects import mean_at
from app.outcomes.registry import OUTCOME_TYPES
from app.spec.trial import MAX_PARTICIPANTS, TrialSpec

MAX_LOOKS = 20
MAX_COMPARISONS = 400
SMALLEST_ALPHA = 1e-9

Family = Literal["obrien_fleming", "pocock", "power", "hwang_shih_decani"]
EfficacyFamily = Literal[Family, "haybittle_peto"]
_PARAMETER_RANGES = {"power": (0.01, 20), "hwang_shih_decani": (-40, 20), "haybittle_peto": (2, 7)}
_HAYBITTLE_PETO_BOUND = 3.0


class Spending(Model):
    spending: EfficacyFamily = Field(
        "obrien_fleming", description="How the error rate is spread over the looks"
    )
    parameter: float | None = Field(
        None,
        description="The exponent of `power`, the gamma of `hwang_shih_decani`, or the interim bound of "
        "`haybittle_peto`, which is 3 by default",
    )

    @model_validator(mode="after")
    def _check_parameter(self) -> Self:
        if self.spending in _PARAMETER_RANGES:
            low, high = _PARAMETER_RANGES[self.spending]
            if self.parameter is None or not low <= self.parameter <= high:
                raise InvalidInput("parameter", f"{self.spending} needs a number from {low} to {high}")
        elif self.parameter is not None:
            raise InvalidInput("parameter", f"{self.spending} takes none; remove it")
        return self


class Futility(Spending):
    """Non-binding: the efficacy bounds stay right if a trial goes on past a futility bound."""

    spending: Family = Field("obrien_fleming", description="How the error rate is spread over the looks")
    parameter: float | None = Field(
        None, description="The exponent of `power`, or the gamma of `hwang_shih_decani`"
    )
    beta: float = Field(ge=1e-4, lt=0.5, description="The chance of missing the effect that is planned for")


class Harm(Model):
    """Advice to the board, on the statistic without the margin. It changes no efficacy bound."""

    alpha: float = Field(
        0.025,
        ge=SMALLEST_ALPHA,
        lt=0.5,
        description="The chance of any false signal of harm, over all comparisons",
    )


class Monitoring(Spending):
    alpha: float = Field(
        0.05, ge=SMALLEST_ALPHA, lt=0.5, description="The chance of any false finding, over all comparisons"
    )
    sided: int = Field(2, ge=1, le=2, description="With 2, each side spends half of alpha")
    looks: list[Annotated[float, Field(ge=1 / MAX_PARTICIPANTS, le=1)]] = Field(
        [0.33, 0.67, 1.0],
        min_length=1,
        max_length=MAX_LOOKS,
        description="The planned information fractions, outcomes / sample_size, rising to 1",
    )
    scope: Literal["overall", "strata"] = Field(
        "overall", description="Whether arms are compared over all strata, or in each"
    )
    statistic: Literal["analysis", "arcsine", "wald", "score"] = Field(
        "analysis",
        description="By default the trial's analysis, or `arcsine` for a binary outcome within strata and with no "
        "margin. `arcsine` and `score` need a binary outcome",
    )
    min_outcomes: int = Field(
        5, ge=0, le=MAX_PARTICIPANTS, description="A comparison is tested once both its arms have so many"
    )
    margin: float = Field(
        0.0,
        ge=0,
        le=LARGEST_NUMBER,
        description="For non-inferiority: how much worse than the control an arm may be, on the scale of the "
        "analysis's measure, such as 0.1 for a difference or 1.3 for a risk ratio",
    )
    planned_effect: Number | None = Field(
        None,
        description="The effect that the trial is planned to find, on the same scale, for conditional power",
    )
    futility: Futility | None = None
    harm: Harm | None = Field(
        None, description="A one-sided plan has this boundary unless it is null; a two-sided plan needs none"
    )
    nominal_alpha: float | None = Field(
        None,
        ge=SMALLEST_ALPHA,
        description="Replaces alpha in the boundaries. A statistician sets it by applying a calibration",
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, given: object, info: ValidationInfo) -> object:
        """Those that depend on another field."""
        if not isinstance(given, dict):
            return given
        if given.get("spending") == "haybittle_peto" and given.get("parameter") is None:
            given = given | {"parameter": _HAYBITTLE_PETO_BOUND}
        if given.get("sided") == 1 and not is_stored(info):
            given = {"harm": Harm()} | given
        return given

    @model_validator(mode="after")
    def _check_plan(self) -> Self:
        if any(later - earlier < 0.999 / MAX_PARTICIPANTS for earlier, later in pairwise(self.looks)):
            raise InvalidInput("looks", "must rise, each at least 0.000001 above the one before")
        if self.looks[-1] != 1:
            raise InvalidInput("looks", "must end with 1, the final look")
        if self.nominal_alpha is not None and self.nominal_alpha > self.alpha:
            raise InvalidInput("nominal_alpha", "must be at most alpha")
        if self.sided == 2 and (self.margin or self.futility):
            raise InvalidInput(
                "margin" if self.margin else "futility", "needs a one-sided test; set sided to 1"
            )
        if self.sided == 2 and self.harm:
            raise InvalidInput(
                "harm", "is for one-sided plans, since a two-sided plan tests for harm; remove it"
            )
        return self

    def document(self) -> dict[str, Any]:
        """A plan that was stored before there were harm boundaries has no `harm`, and gains none."""
        document = self.model_dump(mode="json", exclude_none=True)
        if self.sided == 1 and "harm" in self.model_fields_set:
            document.setdefault("harm", None)
        return document

    def check(self, spec: TrialSpec) -> None:
        """Raises InvalidInput, with a field relative to the trial, unless the plan fits it."""
        if self.statistic not in spec.outcome.statistics:
            kinds = " or ".join(
                name for name, kind in OUTCOME_TYPES.items() if self.statistic in kind.statistics
            )
            raise InvalidInput(
                "monitoring.statistic",
                f"{self.statistic} needs a {kinds} outcome; use {' or '.join(spec.outcome.statistics)}",
            )
        if self.statistic == "arcsine" and (self.scope != "strata" or self.margin):
            raise InvalidInput(
                "monitoring.statistic", "arcsine needs scope: strata and no margin; use analysis"
            )
        self._check_scale(spec)
        if self.comparisons(spec) > MAX_COMPARISONS:
            raise InvalidInput(
                "monitoring.scope",
                f"gives {self.comparisons(spec):,} comparisons, over the limit of {MAX_COMPARISONS}; "
                "use overall, or fewer strata",
            )

    def _check_scale(self, spec: TrialSpec) -> None:
        if self.statistic != "analysis" and spec.measure != "difference" and self.margin:
            raise InvalidInput(
                "monitoring.statistic", f"must be analysis to test a margin on the {spec.measure}"
            )
        if not self.is_ratio(spec):
            spec.outcome.check_margin(self.margin)
        elif self.margin and self.direction(spec) * self.null(spec) >= 0:
            side, example = ("below", 0.9) if self.direction(spec) > 0 else ("above", 1.3)
            raise InvalidInput(
                "monitoring.margin",
                f"must be {side} 1, such as {example}: it is the worst {spec.measure} "
                "that would be acceptable",
            )
        if self.is_ratio(spec) and self.planned_effect is not None and self.planned_effect <= 0:
            raise InvalidInput("monitoring.planned_effect", f"must be above 0, since it is a {spec.measure}")
        if (planned := self.planned(spec)) is not None and self.direction(spec) * (
            planned - self.null(spec)
        ) <= 0:
            side = "above" if self.direction(spec) > 0 else "below"
            null = self.margin or 1 if self.is_ratio(spec) else self.null(spec) + 0.0
            raise InvalidInput("monitoring.planned_effect", f"must be {side} {null:g} to favour the arm")

    def is_ratio(self, spec: TrialSpec) -> bool:
        """Whether the statistic's effect is a ratio, which is then worked with as its logarithm."""
        return self.statistic == "analysis" and spec.measure != "difference"

    def direction(self, spec: TrialSpec) -> int:
        """What turns the statistic's effect into a benefit, and back."""
        return spec.analysis_direction if self.statistic == "analysis" else spec.direction

    def null(self, spec: TrialSpec) -> float:
        """The effect that the plan tests, on the working scale."""
        return log(self.margin or 1) if self.is_ratio(spec) else -self.direction(spec) * self.margin

    def null_response(self, spec: TrialSpec, control: Floats) -> Floats:
        """An arm's response if the null hypothesis just holds."""
        if not self.is_ratio(spec):
            return control - spec.direction * self.margin
        if spec.counts_failures:
            return 1 - mean_at(spec.measure, 1 - control, self.null(spec))
        return mean_at(spec.measure, control, self.null(spec))

    def planned(self, spec: TrialSpec) -> float | None:
        """`planned_effect`, on the working scale."""
        if self.planned_effect is None or not self.is_ratio(spec):
            return self.planned_effect
        return log(self.planned_effect)

    def comparisons(self, spec: TrialSpec) -> int:
        return (len(spec.arms) - 1) * (spec.stratum_count if self.scope == "strata" else 1)

    @property
    def working_alpha(self) -> float:
        """What the boundaries spend over all comparisons."""
        return self.nominal_alpha or self.alpha

    def level(self, spec: TrialSpec) -> float:
        """What one comparison spends, over both sides if there are two."""
        return self.working_alpha / self.comparisons(spec)
