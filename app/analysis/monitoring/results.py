"""A look's results as users read them. What does not exist is null, and `reason` says why."""

from pydantic import BaseModel, ConfigDict, Field

from app.analysis.monitoring.boundaries import Decision
from app.analysis.results import Absence, ComparedOutcomes, ComparisonAnalysis, OpenInterval
from app.spec.trial import Stratum


class AdjustedResult(BaseModel):
    """Allows for the earlier looks, by stagewise ordering. It does not allow for the other comparisons."""

    p: float = Field(description="With as many sides as the plan, and against its margin")
    estimate: float | None = Field(
        description="Median-unbiased, on the statistic's scale; null if it is infinite"
    )
    ci: OpenInterval | None = Field(description="The 95% interval")


class Losses(BaseModel):
    patients: ComparedOutcomes
    randomized: ComparedOutcomes
    p: float | None = Field(
        description="Tests that the arms lose the same share; null if neither loses any, or all"
    )
    differ: bool = Field(description="Whether p is under 0.05")


class Sensitivity(BaseModel):
    per_protocol: ComparisonAnalysis = Field(
        description="Without those who were withdrawn, ineligible, enrolled twice or not given their arm"
    )
    best_case: ComparisonAnalysis = Field(
        description="If every missing outcome were the best on the arm, and the worst on the control"
    )
    worst_case: ComparisonAnalysis = Field(description="The reverse")
    assumed: tuple[str, str] = Field(
        description="The worst and the best outcome: as declared, or else as seen"
    )
    missing: Losses = Field(description="Patients without an outcome, whether it is still due or lost")
    withdrawn: Losses


class LookComparison(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    stratum: Stratum | None = Field(description="Null when the plan's scope is overall")
    arm: str = Field(description="The arm that is compared")
    control: str = Field(description="The arm that it is compared with")
    z: float | None = Field(description="The plan's statistic, margin included, signed as arm minus control")
    benefit_z: float | None = Field(description="The same, signed so that positive is good for the arm")
    information: float = Field(
        description="The whole trial's outcomes / sample_size. Once closed, only of those enrolled until then"
    )
    critical_value: float | None = Field(description="The bound for benefit_z; null if it is infinite")
    futility_bound: float | None = Field(description="For benefit_z; null if this look has none")
    alpha_spent: float = Field(description="By this comparison, at this look and those before it")
    decision: Decision = Field(description="Advice from this look's data: nothing stops by itself")
    difference: float | None = Field(description="Arm minus control, in success rate or mean")
    se: float | None = Field(description="The Wald standard error of the difference")
    favours: str | None = Field(
        description="The arm with the better outcome so far, however weak the evidence; null on a tie"
    )
    outcomes: ComparedOutcomes = Field(description="The outcomes that the comparison uses")
    repeated_ci: tuple[float, float] | None = Field(
        description="The effects that this look's critical value does not reject, on the statistic's scale: [low, high]"
    )
    conditional_power: float | None = Field(
        description="The chance that the arm is past the efficacy bound at full information, if the current "
        "trend is the true effect; null at a final look, and once it is closed"
    )
    closed: bool = Field(description="Whether the arm or the control is closed wherever they are compared")
    crossed_at: int | None = Field(description="The first earlier look that found efficacy or harm")
    reason: Absence
    summary: str = Field(description="The decision in plain words")
    analysis: ComparisonAnalysis | None = Field(None, description="Null in a look that version 0.1.0 took")
    harm_z: float | None = Field(None, description="With a harm boundary: benefit_z without the margin")
    harm_bound: float | None = Field(None, description="For harm_z")
    worse: bool = Field(
        False, description="Whether the bound for harm is crossed, even if `decision` is efficacy"
    )
    adjusted: AdjustedResult | None = Field(
        None, description="At a comparison's first crossing, or its final look"
    )
    conditional_power_planned: float | None = Field(
        None, description="The same chance, if `planned_effect` is true"
    )
    planned_effect: float | None = Field(
        None,
        description="The plan's own, or else the effect that it has a power of 1 - beta, or of 80%, to find",
    )
    sensitivity: Sensitivity | None = None
    cautions: list[str] = Field([], description="What the board should know beside the decision")


class LookAnalysis(BaseModel):
    version: int = 1
    information: float = Field(description="outcomes / sample_size")
    final: bool = Field(description="Whether the look spends all the alpha that is left")
    alpha: float = Field(
        description="What the boundaries spend over all comparisons and looks: `nominal_alpha`, or else `alpha`"
    )
    comparisons: list[LookComparison] = Field(description="By stratum, and then by arm")
