"""A design's operating characteristics, as users read them. What does not exist is null."""

from pydantic import BaseModel, ConfigDict, Field

from app.simulation.theory.results import Theory
from app.spec.trial import Stratum


class _FiniteModel(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class MonteCarlo(_FiniteModel):
    """A figure over the simulated trials in which it exists."""

    mean: float
    sd: float | None = Field(description="Between trials; null with only one")
    se: float | None = Field(description="The Monte Carlo error of `mean`")


ByArm = dict[str, MonteCarlo | None]


class StratumResult(_FiniteModel):
    stratum: Stratum
    allocation: ByArm = Field(description="By arm: its share of the stratum's patients")
    bias: ByArm = Field(description="By arm but the control: the observed difference less the true one")
    coverage: ByArm = Field(description="By arm but the control: how often the 95% interval holds the truth")


class Imbalance(_FiniteModel):
    """The range over the arms of patients/ratio. The factors are the site and covariates with levels."""

    overall: MonteCarlo
    marginal: MonteCarlo | None = Field(description="Averaged over all levels of the factors")
    stratum: MonteCarlo | None = Field(description="Averaged over all combinations of the factors' levels")


class Rejection(_FiniteModel):
    """One comparison with the control."""

    arm: str
    stratum: Stratum | None = Field(description="Null for the comparison over all strata")
    rate: MonteCarlo
    efficacy: MonteCarlo | None = Field(None, description="With monitoring: rejections in the arm's favour")
    harm: MonteCarlo | None = Field(
        None,
        description="With monitoring: crossings in the control's favour. In a one-sided plan they are "
        "advice, and no part of `rate`",
    )
    futility: MonteCarlo | None = Field(None, description="With monitoring: closures for futility")
    by_look: list[MonteCarlo] = Field(
        [], description="With monitoring: the part of `rate` at each of `looks`"
    )


class LookResult(_FiniteModel):
    information: float = Field(
        description="As planned, in whole outcomes. Missing ones lower that of the final look"
    )
    rejection_rate: MonteCarlo = Field(description="Trials whose first rejection is at this look")
    ended: MonteCarlo = Field(description="Trials whose last comparison is settled at this look")
    time: MonteCarlo | None = Field(
        None, description="Time to event: the look's calendar time, in the trials that take it"
    )
    events: MonteCarlo | None = Field(None, description="Time to event: the events by then")
    patients: MonteCarlo | None = Field(None, description="Time to event: the patients enrolled by then")


class SharePath(_FiniteModel):
    mean: list[float]
    sd: list[float] | None


class AllocationOverTime(_FiniteModel):
    patients: list[int] = Field(description="How many had been enrolled at each point")
    arms: dict[str, SharePath] = Field(description="By arm: its share of those patients")


class Histogram(_FiniteModel):
    """Trials in bins of equal width, without the empty bins at either end."""

    edges: list[float] = Field(description="One more than `counts`, or none if no trial has the figure")
    counts: list[int]
    below: int = Field(description="Trials under the first edge")
    above: int = Field(description="Trials over the last edge")


class Histograms(_FiniteModel):
    allocation: dict[str, Histogram] = Field(description="By arm: its share of patients")
    failures: Histogram | None
    mean_response: Histogram | None
    z: dict[str, Histogram] = Field(
        description="By arm but the control: the overall Wald z. For an ordinal outcome or a time to event, the "
        "analysis's z at the look that settled the comparison"
    )


class SimulationResult(_FiniteModel):
    replications: int
    seed: int
    allocation: dict[str, MonteCarlo] = Field(description="By arm: its share of patients")
    strata: list[StratumResult]
    failures: MonteCarlo | None = Field(description="Binary: failures per trial, reported or missing")
    mean_response: MonteCarlo | None = Field(
        description="Continuous: the mean of all patients' outcomes. Ordinal: their mean level, counted from 0"
    )
    worse_arm_share: MonteCarlo = Field(description="Patients not on a best arm of their stratum")
    estimation_error: MonteCarlo | None = Field(
        description="The root of the summed squared errors of the strata's differences"
    )
    imbalance: Imbalance
    correct_guesses: MonteCarlo = Field(
        description="Assignments guessed by always naming the arm furthest behind in the stratum"
    )
    likeliest_arm_guesses: MonteCarlo | None = Field(
        None,
        description="Assignments guessed by always naming the arm with the highest probability, which no "
        "other guess beats. Null in a result that version 0.1.0 stored",
    )
    rejection_rate: MonteCarlo = Field(
        description="Trials in which any comparison is significant, by the plan's statistic or else the trial's "
        "analysis. Harm in a one-sided plan is not counted"
    )
    rejections: list[Rejection] = Field(description="The same by comparison")
    false_rejection_rate: MonteCarlo | None = Field(
        None, description="Trials that reject a null hypothesis that is true; null if none is true"
    )
    looks: list[LookResult] = Field([], description="Empty without monitoring")
    stopped_early: MonteCarlo | None = Field(
        None, description="With monitoring: trials that end under sample_size"
    )
    sample_size: MonteCarlo = Field(description="Patients enrolled")
    duration: MonteCarlo | None = Field(
        None, description="Time to event: from the start of accrual to the trial's last look"
    )
    events: MonteCarlo | None = Field(None, description="Time to event: the events at the trial's last look")
    allocation_over_time: AllocationOverTime
    histograms: Histograms
    theory: Theory
