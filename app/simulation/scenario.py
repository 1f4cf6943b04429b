"""The scenario that users write: who the patients are, and how they respond."""

from typing import Annotated, Any

from pydantic import Discriminator, Field, Tag

from app.common.model import LARGEST_NUMBER, Model, Number, NumberList
from app.outcomes.distributions import HazardRatio, LevelProbabilities, MedianTime, OddsRatio, Positive
from app.spec.trial import MAX_PARTICIPANTS

MAX_REPLICATIONS = 100_000_000


class RandomRates(Model):
    """A success rate drawn afresh for each trial and stratum."""

    beta: list[Annotated[float, Field(ge=1e-3, le=1e9)]] = Field(
        min_length=2, max_length=2, description="The two shapes of a beta distribution"
    )


class GeometricDelay(Model):
    mean: float = Field(ge=0, le=MAX_PARTICIPANTS, description="Of a geometric distribution on 0, 1, 2, ...")


def _form(value: object) -> str:
    """Picks a union's branch by the value's form, so that a mistake gets one message and not one per branch."""
    if isinstance(value, dict | Model):
        return "(object)"
    return "(list)" if isinstance(value, list) else "(number)"


def _response_form(value: Any) -> str:
    keys = vars(value) if isinstance(value, Model) else value if isinstance(value, dict) else {}
    if "shape" in keys:
        return "(median)"
    named = ("beta", "probabilities", "odds_ratio", "median", "hazard_ratio")
    return next((f"({key})" for key in named if key in keys), _form(value))


Numbers = Annotated[
    Annotated[Number, Tag("(number)")]
    | Annotated[NumberList, Tag("(list)")]
    | Annotated[dict[str, Number], Tag("(object)")],
    Discriminator(_form),
]
CovariateSetting = Annotated[
    Annotated[NumberList, Tag("(list)")] | Annotated[dict[str, Number], Tag("(object)")],
    Discriminator(
        _form,
        custom_error_type="law",
        custom_error_message="must be probabilities by level, or mean and sd for a numeric covariate",
    ),
]


class Regression(Model):
    """On the logit scale for a binary outcome, and the outcome's own scale for a continuous one."""

    intercept: Number
    slopes: dict[str, Numbers] = Field(
        {},
        description="By covariate, or `site`: the change per unit of a numeric one, or what each level adds, "
        "as a list or by name. A level left out adds 0",
    )


MeanResponse = Annotated[
    Annotated[Number, Tag("(number)")]
    | Annotated[NumberList, Tag("(list)")]
    | Annotated[RandomRates, Tag("(beta)")]
    | Annotated[Regression, Tag("(object)")],
    Discriminator(
        _response_form, custom_error_type="response", custom_error_message="must be a rate or a mean"
    ),
]
FixedResponse = (
    Annotated[Number, Tag("(number)")]
    | Annotated[NumberList, Tag("(list)")]
    | Annotated[LevelProbabilities, Tag("(probabilities)")]
    | Annotated[OddsRatio, Tag("(odds_ratio)")]
    | Annotated[MedianTime, Tag("(median)")]
    | Annotated[HazardRatio, Tag("(hazard_ratio)")]
)
Response = Annotated[
    FixedResponse | Annotated[RandomRates, Tag("(beta)")] | Annotated[Regression, Tag("(object)")],
    Discriminator(_response_form),
]
PlannedResponse = Annotated[
    FixedResponse,
    Discriminator(
        _response_form,
        custom_error_type="response",
        custom_error_message="must be a number, a list by stratum, {probabilities}, {odds_ratio}, {median} or "
        "{hazard_ratio}",
    ),
]
Delay = Annotated[
    Annotated[int, Field(ge=0, le=MAX_PARTICIPANTS), Tag("(number)")]
    | Annotated[GeometricDelay, Tag("(object)")],
    Discriminator(_form, custom_error_type="delay", custom_error_message="must be a whole number, or {mean}"),
]


class AccrualPeriod(Model):
    duration: float = Field(
        ge=0, le=1e6, description="Patients come evenly over this time, in the outcome's unit"
    )


class Dropout(Model):
    median: Positive = Field(description="Of an exponential time after which a patient is no longer followed")


class SteeringScenario(Model):
    """The secondary outcome that `design.adapts_on` names. Its keys mean what the scenario's own do."""

    response: dict[str, MeanResponse]
    sd: Numbers | None = None
    delay: Delay = 0
    missing: float = Field(0, ge=0, le=1)
    drift: Number = 0
    correlation: float = Field(
        0,
        ge=-1,
        le=1,
        description="Of the normal scores behind a patient's two outcomes. If it is positive, a good steering "
        "outcome goes with a good primary one",
    )


class Scenario(Model):
    replications: int = Field(10_000, ge=1, le=MAX_REPLICATIONS, description="How many trials to simulate")
    seed: int = Field(1, ge=0, lt=2**53, description="The same seed gives the same result")
    covariates: dict[str, CovariateSetting] = Field(
        {},
        description="By covariate, or `site`: the levels' probabilities, as a list or by name, or the `mean` and "
        "`sd` of a normal distribution truncated to the covariate's range. Uniform if left out",
    )
    response: dict[str, Response] = Field(
        description="By arm: its success rate or mean, as one number, a list by stratum, `{beta}` or "
        "`{intercept, slopes}`. For an ordinal outcome `{probabilities}` or `{odds_ratio}`, and for a time to event "
        "`{median, shape}` or `{hazard_ratio}`"
    )
    sd: Numbers | None = Field(
        None,
        description="Of a continuous outcome, for all arms or for each; 1 if left out. Outcomes are normal, "
        "and clipped to the outcome's `min` and `max`",
    )
    delay: Delay = Field(0, description="Later enrollments before an outcome arrives")
    missing: float = Field(0, ge=0, le=1, description="The chance that an outcome never arrives")
    drift: float = Field(
        0,
        ge=-LARGEST_NUMBER,
        le=LARGEST_NUMBER,
        description="Added to every arm's rate or mean: none of it for the first patient, all for the last. For an "
        "ordinal outcome it is added to the log odds, and for a time to event to the log hazard",
    )
    slopes: dict[str, Numbers] | None = Field(
        None,
        description="For an ordinal outcome or a time to event: what covariates add to the log odds or the log "
        "hazard on every arm, written as a regression's slopes",
    )
    accrual: AccrualPeriod | None = Field(
        None, description="For a time to event. If it is left out, all patients enroll at the start"
    )
    dropout: Dropout | None = Field(None, description="For a time to event")
    max_duration: Positive | None = Field(
        None, description="For a time to event: the trial ends at this time even if events are still lacking"
    )
    steering: SteeringScenario | None = Field(None, description="Required if the design has `adapts_on`")
