"""The interim statistics as users read them. What does not exist is null, and `reason` says why."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field

from app.common.arrays import Floats
from app.common.on_demand import MayBeOnDemand
from app.inference.effects import Measure
from app.outcomes.base import PRIMARY
from app.spec.trial import Stratum

Absence = Annotated[str | None, Field(description="Why a figure here is null; null if none is")]
StandardError = Annotated[float | None, Field(description="The standard error; null where it would be 0")]
Interval = Annotated[tuple[float, float] | None, Field(description="The 95% Wald interval: [low, high]")]

OpenInterval = tuple[float | None, float | None]


class Homogeneity(BaseModel):
    """A chi-squared test that several rates, means or effects are equal."""

    chi2: float | None = Field(description="The test statistic")
    df: int | None = Field(description="Degrees of freedom: the groups compared, less one")
    p: float | None = Field(description="The chance of so large a chi2 if the groups are equal")
    reason: Absence


class Estimate(BaseModel):
    estimate: float | None = Field(
        description="The success rate, the mean, the mean level from 0, or the event rate"
    )
    se: StandardError
    ci: Interval
    reason: Absence


class ArmStatistics(Estimate):
    arm: str = Field(description="The arm's name")
    assigned: int = Field(description="Patients assigned to the arm")
    outcomes: int = Field(description="Those of them with an outcome")
    successes: int | None = Field(
        description="Those of them with a success; null unless the outcome is binary"
    )
    events: int | None = Field(None, description="For a time to event: those of them who had it")


class OverallArm(ArmStatistics):
    """`estimate` is the arm's observed rate or mean over all its patients, whatever the estimator."""

    standardized: Estimate | None = Field(
        description="Under the stratified estimator: the rate or mean in a mix of strata common to all arms"
    )
    strata_homogeneity: Homogeneity = Field(description="The test that this arm's strata are equal")
    levels: dict[str, int] | None = Field(
        None, description="For an ordinal outcome: the patients at each level"
    )
    median: float | None = Field(
        None, description="For a time to event: Kaplan-Meier's; null if it is not reached"
    )
    median_ci: OpenInterval | None = Field(
        None, description="Its 95% interval; a limit that is not reached is null"
    )


class BorrowedArm(Estimate):
    arm: str = Field(description="The arm's name")
    effective_outcomes: float = Field(description="The count of outcomes behind the estimate's variance")


class ComparedOutcomes(BaseModel):
    arm: int
    control: int

    @classmethod
    def of(cls, counts: Sequence[float] | Floats) -> Self:
        """From the control's count and then the arm's."""
        return cls(control=round(counts[0]), arm=round(counts[1]))


class ComparisonAnalysis(BaseModel):
    """The trial's analysis of one comparison, among the patients for whom both arms could have been drawn."""

    measure: Measure
    event: str | None = Field(description="For a binary outcome: the result that is counted")
    estimate: float | None = Field(description="The arm against the control; null if it is infinite")
    ci: OpenInterval | None = Field(description="The 95% interval: [low, high]. An infinite limit is null")
    z: float | None = Field(description="Positive if the estimate lies above no effect")
    p: float | None = Field(description="Two-sided, and not adjusted for other comparisons or looks")
    method: str = Field(description="The test and the estimate in words, with any fallback that was needed")
    patients: ComparedOutcomes = Field(description="Those who are compared, all of whom have an outcome")
    events: ComparedOutcomes | None = Field(description="Those of them with the counted result")
    favours: str | None = Field(description="The arm that is ahead, however weak the evidence")
    reason: Absence


class Comparison(BaseModel):
    """`analysis` is the figure to act on. The others are Wald figures."""

    arm: str = Field(description="The arm that is compared")
    control: str = Field(description="The arm that it is compared with")
    difference: float | None = Field(description="Arm minus control, in success rate or mean")
    se: StandardError
    z: float | None = Field(description="The Wald statistic: difference / se")
    p: float | None = Field(description="Two-sided, and not adjusted for other comparisons or looks")
    ci: Interval
    favours: str | None = Field(
        description="The arm with the better outcome so far, however weak the evidence; null on a tie"
    )
    summary: str = Field(description="The Wald comparison in a sentence")
    reason: Absence
    analysis: ComparisonAnalysis | None = Field(
        None, description="Null among the borrowed statistics, and in a look that version 0.1.0 took"
    )


class OverallComparison(Comparison):
    patients_left_out: int = Field(description="Patients, on any arm, in the strata that it leaves out")
    interaction: Homogeneity | None = Field(
        None, description="The test that the analysis's effect is the same in all of its strata"
    )


class BorrowedStatistics(BaseModel):
    """The same statistics from the urns' estimates, which borrow from other strata."""

    arms: list[BorrowedArm] = Field(description="In the trial's order")
    homogeneity: Homogeneity = Field(description="The test that all arms are equal")
    comparisons: list[Comparison] = Field(description="Each other arm against the control")


class StratumStatistics(BaseModel):
    stratum: Stratum = Field(description="Its level of each stratifier; {} where there is only one stratum")
    arms: list[ArmStatistics] = Field(description="In the trial's order")
    homogeneity: Homogeneity = Field(description="The test that all arms are equal in this stratum")
    comparisons: list[Comparison] = Field(description="Each other arm against the control")
    borrowed: BorrowedStatistics | None = Field(description="For interacting urns; otherwise null")


class OverallStatistics(BaseModel):
    estimator: Literal["stratified", "pooled"] = Field(
        description="Whether `comparisons` and `homogeneity` compare arms within strata, or ignore the strata"
    )
    patients_left_out: int = Field(
        description="Patients in strata that some comparison leaves out, since one of its arms has no outcome"
    )
    arms: list[OverallArm] = Field(description="In the trial's order")
    homogeneity: Homogeneity = Field(description="The test that all arms are equal")
    comparisons: list[OverallComparison] = Field(description="Each other arm against the control")


class Coefficient(Estimate):
    """In log odds of success or the outcome's units. A numeric slope is per half of the covariate's range."""

    name: str


class ArmCoefficients(BaseModel):
    arm: str = Field(description="The arm's name")
    coefficients: list[Coefficient] = Field(description="The maximum likelihood fit, without a ridge")


class Statistics(BaseModel):
    """Statistics on the outcomes so far. Reading them spends no alpha."""

    enrolled: int = Field(description="Patients assigned")
    outcomes: int = Field(description="Those of them with an outcome")
    information: float = Field(
        description="outcomes / sample_size; for a time to event, events / those planned"
    )
    overall: OverallStatistics = Field(description="Over all strata")
    strata: Annotated[Sequence[StratumStatistics], MayBeOnDemand] = Field(description="In the trial's order")
    regression: list[ArmCoefficients] | None = Field(
        None, description="For a design with `model: regression`; otherwise null"
    )
    outcome: str = Field(PRIMARY, description="The name of the outcome")
    note: str | None = Field(None, description="For a secondary outcome: how far its p-values can be trusted")
    by_treatment_received: OverallStatistics | None = Field(
        None,
        description="For a safety outcome: the same, with each patient counted on the arm that they were given",
    )
