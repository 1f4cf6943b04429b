"""A look's results as users read them. What does not exist is null, and `reason` says why."""

from pydantic import BaseModel, ConfigDict, Field

from app.analysis.monitoring.boundaries import Decision
from app.analysis.results import Absence
from app.spec.trial import Stratum


class ComparedOutcomes(BaseModel):
    arm: int
    control: int


class LookComparison(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    stratum: Stratum | None = Field(description="Null when the plan's scope is overall")
    arm: str = Field(description="The arm that is compared")
    control: str = Field(description="The arm that it is compared with")
    z: float | None = Field(description="The plan's statistic, margin included, signed as arm minus control")
    benefit_z: float | None = Field(description="The same, signed so that positive is good for the arm")
    information: float = Field(description="The whole trial's outcomes / sample_size")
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
        description="The differences that this look's critical value does not reject: [low, high]"
    )
    conditional_power: float | None = Field(
        description="The chance that the arm is past the efficacy bound at full information, if the current "
        "trend is the true effect; null at a final look"
    )
    closed: bool = Field(description="Whether the arm or the control is closed wherever they are compared")
    crossed_at: int | None = Field(description="The first earlier look that found efficacy or harm")
    reason: Absence
    summary: str = Field(description="The decision in plain words")


class LookAnalysis(BaseModel):
    information: float = Field(description="outcomes / sample_size")
    final: bool = Field(description="Whether the look spends all the alpha that is left")
    alpha: float = Field(
        description="What the boundaries spend over all comparisons and looks: `nominal_alpha`, or else `alpha`"
    )
    comparisons: list[LookComparison] = Field(description="By stratum, and then by arm")
