"""A scenario checked against a trial's spec: the covariates' distributions and each arm's response.

Of the design it knows only which outcome steers it.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from app.common.arrays import TIE, Floats, Ints
from app.common.errors import InvalidInput, join_fields, quoted
from app.common.text import Choices
from app.methods.parameters import per_arm, per_stratum
from app.outcomes.base import OutcomeType
from app.outcomes.distributions import OutcomeDistribution
from app.protocol.trial import Trial
from app.simulation.distributions import Distribution, by_level, distribution_of, keys_in_order
from app.simulation.scenario import GeometricDelay, RandomRates, Regression, Response, Scenario
from app.spec.covariates import Covariate
from app.spec.trial import TrialSpec

_SHARED = {"replications", "seed", "covariates"}  # by a patient's two outcomes


@dataclass(frozen=True)
class Predictor:
    """A regression. Its terms are keyed by position in `TrialSpec.variables`."""

    intercept: float
    outcome: OutcomeType
    slopes: dict[int, float] = field(default_factory=dict)
    effects: dict[int, Floats] = field(default_factory=dict)  # by level

    def __call__(self, levels: Ints, values: Floats) -> Floats:
        """From (variables, ...) to (...)."""
        total = np.full(levels.shape[1:], self.intercept)
        for position, slope in self.slopes.items():
            total += slope * values[position]
        for position, effects in self.effects.items():
            total += effects.take(levels[position])
        return self.outcome.from_linear(total)

    def extremes(self, spec: TrialSpec) -> Floats:
        """The lowest and highest response over the covariates' ranges."""
        terms = [slope * np.array(spec.variables[at].edges) for at, slope in self.slopes.items()]
        ends = [(term.min(), term.max()) for term in (*terms, *self.effects.values())]
        return self.outcome.from_linear(np.sum([(self.intercept, self.intercept), *ends], axis=0))


ArmResponse = Floats | RandomRates | Predictor  # the array is (strata,)


def response_of(field: str, spec: TrialSpec, given: Response, drift: float) -> ArmResponse:
    if isinstance(given, RandomRates):
        if not spec.outcome.is_rate:
            raise InvalidInput(
                f"{field}.beta", f"draws a success rate, but the outcome is {spec.outcome.type}"
            )
        _check_drift(field, spec, np.array([float(drift < 0)]), drift)
        return given
    if isinstance(given, Regression):
        predictor = _predictor(f"{field}.slopes", spec, given)
        if spec.outcome.is_rate:
            _check_drift(field, spec, predictor.extremes(spec), drift)
        return predictor
    if not isinstance(given, int | float | list):
        raise InvalidInput(
            field,
            f"must be a {spec.outcome.response_name}, a list of them by stratum, or {{intercept, slopes}}",
        )
    means, (low, high) = per_stratum(spec, field, given), spec.outcome.response_range
    for stratum in np.flatnonzero((means < low) | (means > high)):
        raise InvalidInput(
            join_fields(field, stratum if isinstance(given, list) else ""),
            f"{means[stratum]:g} is not allowed; use {_allowed(spec)}",
        )
    _check_drift(field, spec, means, drift)
    return means


def _check_drift(field: str, spec: TrialSpec, means: Floats, drift: float) -> None:
    low, high = spec.outcome.response_range
    for last in means[(means + drift < low - TIE) | (means + drift > high + TIE)] + drift:
        raise InvalidInput("drift", f"takes {field} to {last:g}, but it must stay {_allowed(spec)}")


def _allowed(spec: TrialSpec) -> str:
    low, high = spec.outcome.response_range
    return f"a {spec.outcome.response_name} from {low:g} to {high:g}"


def variable_keys(field: str, spec: TrialSpec, given: dict[str, object]) -> list[str | None]:
    """The user's key for each of the trial's variables, if there is one."""
    return keys_in_order(field, Choices([v.name for v in spec.variables]), given, required=False)


def _predictor(field: str, spec: TrialSpec, given: Regression) -> Predictor:
    predictor = Predictor(given.intercept, spec.outcome)
    for position, key in enumerate(variable_keys(field, spec, dict(given.slopes))):
        if key is None:
            continue
        variable, slope = spec.variables[position], given.slopes[key]
        if variable.numeric and not isinstance(slope, list | dict):
            predictor.slopes[position] = slope
        else:
            predictor.effects[position] = _effects(f"{field}.{key}", variable, slope)
    return predictor


def _effects(field: str, variable: Covariate, slope: float | list[float] | dict[str, float]) -> Floats:
    if not variable.labels:
        raise InvalidInput(field, "is numeric and has no cuts; give one number, the change per unit")
    if isinstance(slope, list | dict):
        return by_level(field, variable, slope, default=0)
    if len(variable.labels) != 2:
        raise InvalidInput(field, "has levels; give what each adds, as a list or by name")
    return np.array([0, slope], dtype=float)


@dataclass(frozen=True)
class Population:
    spec: TrialSpec
    scenario: Scenario
    distributions: list[Distribution]  # in the order of `TrialSpec.variables`
    responses: list[ArmResponse]  # by arm
    sds: Floats | None  # (arms,), for a continuous outcome
    distribution: OutcomeDistribution | None = None  # for an outcome that a mean does not describe
    shift: Predictor | None = None  # of its log odds or log hazard
    steering: "Population | None" = None  # the same patients, with the secondary outcome that steers

    @classmethod
    def of(cls, trial: Trial, scenario: Scenario) -> Self:
        population = cls._of(trial, scenario)
        if trial.steering_outcome is None:
            # Where there are secondary outcomes, one scenario may serve designs that do and do not adapt on one.
            if scenario.steering and not trial.secondary_outcomes:
                raise InvalidInput("steering", "is for a trial with design.adapts_on; remove it")
            return population
        if scenario.steering is None:
            raise InvalidInput(
                "steering",
                f"is required, since the design adapts on {quoted(trial.steering_outcome)}; give its `response` by arm",
            )
        own = scenario.steering.model_dump(exclude={"correlation"})
        try:
            steering = cls._of(trial.method.spec, Scenario.parse(scenario.model_dump(include=_SHARED) | own))
        except InvalidInput as error:
            raise error.under("steering") from None
        return replace(population, steering=steering)

    @classmethod
    def _of(cls, spec: TrialSpec, scenario: Scenario) -> Self:
        _check_keys(spec, scenario)
        keys = variable_keys("covariates", spec, dict(scenario.covariates))
        distributions = [
            distribution_of(f"covariates.{key}", variable, None if key is None else scenario.covariates[key])
            for variable, key in zip(spec.variables, keys, strict=True)
        ]
        given = {
            f"response.{key}": scenario.response[str(key)]
            for key in keys_in_order("response", spec.arm_choices, scenario.response, required=True)
        }
        if spec.outcome.distribution is None:
            responses = [response_of(field, spec, one, scenario.drift) for field, one in given.items()]
            return cls(spec, scenario, distributions, responses, _sds(spec, scenario))
        whole = spec.outcome.distribution.of(given, spec.stratum_count, spec.outcome.labels)
        shift = (
            _predictor("slopes", spec, Regression(intercept=0, slopes=scenario.slopes))
            if scenario.slopes
            else None
        )
        return cls(spec, scenario, distributions, list(whole.means), _sds(spec, scenario), whole, shift)

    @property
    def followed(self) -> bool:
        """Whether the primary outcome is kept apart from the method, and read only at the looks."""
        return self.steering is not None or self.spec.outcome.grows

    @property
    def told(self) -> "Population":
        """With the outcome that the method is told of, if it is told of any."""
        return self.steering or self

    @property
    def accrual(self) -> float:
        return self.scenario.accrual.duration if self.scenario.accrual else 0

    @property
    def random_rates(self) -> bool:
        return any(isinstance(response, RandomRates) for response in self.responses)

    @property
    def predictors(self) -> dict[int, Predictor]:
        """By arm, for those whose response is a regression."""
        return {arm: found for arm, found in enumerate(self.responses) if isinstance(found, Predictor)}

    @property
    def mean_delay(self) -> float:
        delay = self.scenario.delay
        return delay.mean if isinstance(delay, GeometricDelay) else delay

    @property
    def stratum_probabilities(self) -> Floats:
        probabilities = np.ones(self.spec.stratum_count)
        for position, levels in zip(self.spec.stratifiers, self.spec.stratum_levels, strict=True):
            probabilities *= self.distributions[position].probabilities[levels]
        return probabilities


def _check_keys(spec: TrialSpec, scenario: Scenario) -> None:
    """Refuses those that are for another type of outcome."""
    outcome = spec.outcome
    for key in ("accrual", "dropout", "max_duration"):
        if getattr(scenario, key) is not None and not outcome.grows:
            raise InvalidInput(key, f"is for a time to event, and this outcome is {outcome.type}; remove it")
    if scenario.delay and outcome.grows:
        raise InvalidInput("delay", "is not for a time to event, which is known when it happens; use accrual")
    if scenario.slopes and outcome.distribution is None:
        raise InvalidInput("slopes", f"belongs in each arm's response when the outcome is {outcome.type}")
    if scenario.accrual and (scenario.max_duration or np.inf) < scenario.accrual.duration:
        raise InvalidInput("max_duration", "must be at least accrual.duration")


def _sds(spec: TrialSpec, scenario: Scenario) -> Floats | None:
    if not spec.outcome.takes_sd:
        if scenario.sd is not None:
            raise InvalidInput(
                "sd", f"is for a continuous outcome, and this one is {spec.outcome.type}; remove it"
            )
        return None
    if isinstance(scenario.sd, dict):
        keys_in_order("sd", spec.arm_choices, scenario.sd, required=True)
    sds = per_arm(spec, "sd", 1 if scenario.sd is None else scenario.sd)
    if sds.min() < 1e-100:
        raise InvalidInput("sd", "must be above 0")
    return sds
