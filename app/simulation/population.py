"""A scenario checked against a trial's spec: the covariates' distributions and each arm's response.

It knows nothing of the design.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from app.common.arrays import TIE, Floats, Ints
from app.common.errors import InvalidInput, join_fields
from app.common.text import Choices
from app.methods.parameters import per_arm, per_stratum
from app.outcomes.base import OutcomeType
from app.simulation.distributions import Distribution, by_level, distribution_of, keys_in_order
from app.simulation.scenario import GeometricDelay, RandomRates, Regression, Response, Scenario
from app.spec.covariates import Covariate
from app.spec.trial import TrialSpec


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
        predictor = _predictor(field, spec, given)
        if spec.outcome.is_rate:
            _check_drift(field, spec, predictor.extremes(spec), drift)
        return predictor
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
    for position, key in enumerate(variable_keys(f"{field}.slopes", spec, dict(given.slopes))):
        if key is None:
            continue
        variable, slope = spec.variables[position], given.slopes[key]
        if variable.numeric and not isinstance(slope, list | dict):
            predictor.slopes[position] = slope
        else:
            predictor.effects[position] = _effects(f"{field}.slopes.{key}", variable, slope)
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

    @classmethod
    def of(cls, spec: TrialSpec, scenario: Scenario) -> Self:
        keys = variable_keys("covariates", spec, dict(scenario.covariates))
        distributions = [
            distribution_of(f"covariates.{key}", variable, None if key is None else scenario.covariates[key])
            for variable, key in zip(spec.variables, keys, strict=True)
        ]
        responses = [
            response_of(f"response.{key}", spec, scenario.response[str(key)], scenario.drift)
            for key in keys_in_order("response", spec.arm_choices, scenario.response, required=True)
        ]
        return cls(spec, scenario, distributions, responses, _sds(spec, scenario))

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
