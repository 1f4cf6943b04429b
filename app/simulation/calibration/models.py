"""What a calibration is asked, and what it answers."""

from pydantic import BaseModel, Field

from app.common.model import Model, Number
from app.outcomes.distributions import Positive
from app.simulation.results import MonteCarlo
from app.simulation.scenario import AccrualPeriod, CovariateSetting, Delay, Dropout, Numbers, SteeringScenario

MAX_NULL_TRIALS = 1_000_000  # the search holds the statistics of every false finding


class CalibrationOptions(Model):
    replications: int = Field(10_000, ge=100, le=MAX_NULL_TRIALS, description="Trials at each null rate")
    seed: int = Field(1, ge=0, lt=2**53, description="The same seed gives the same result")
    lowest: Number | None = Field(
        None,
        description="The lowest success rate of the control to allow for; 0.05 if left out. For a continuous "
        "outcome its lowest mean; the middle of the outcome's range if left out. For an ordinal outcome its "
        "mean level, counted from 0, and for a time to event its median",
    )
    highest: Number | None = Field(None, description="The highest; 0.95 if left out, or the same mean")
    sd: float | None = Field(
        None, gt=0, le=1e15, description="Of a continuous outcome; an eighth of its range, or 1, if left out"
    )
    covariates: dict[str, CovariateSetting] = Field({}, description="As in a scenario")
    delay: Delay = Field(0, description="As in a scenario")
    missing: float = Field(0, ge=0, lt=1, description="As in a scenario")
    slopes: dict[str, Numbers] | None = Field(None, description="As in a scenario")
    accrual: AccrualPeriod | None = Field(None, description="As in a scenario")
    dropout: Dropout | None = Field(None, description="As in a scenario")
    max_duration: Positive | None = Field(None, description="As in a scenario")
    steering: SteeringScenario | None = Field(
        None,
        description="As in a scenario. If it is left out, the steering outcome is alike on all arms, arrives at "
        "once, and has a correlation of 0.8 with the primary outcome",
    )


class NullError(BaseModel):
    """The chance of at least one false finding, under one null hypothesis."""

    rate: float = Field(
        description="The control's success rate, mean or median. Other arms have it too, less any margin"
    )
    before: MonteCarlo = Field(description="With boundaries from `alpha`")
    after: MonteCarlo = Field(description="With boundaries from `nominal_alpha`")


class CriticalValue(BaseModel):
    """The boundary for z at a planned look. Null where nothing can cross."""

    information: float
    before: float | None
    after: float | None


class CalibrationResult(BaseModel):
    nominal_alpha: float = Field(description="The value for `monitoring.nominal_alpha`")
    alpha: float = Field(description="The family-wise error rate that is to hold")
    replications: int
    seed: int
    critical_values: list[CriticalValue]
    errors: list[NullError]
    notes: list[str]
