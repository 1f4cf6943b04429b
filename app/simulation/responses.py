"""Each arm's success rate or mean for a given patient, read from a scenario and checked."""

from dataclasses import dataclass, field

import numpy as np

from app.definition.arrays import TIE, Floats, Ints
from app.definition.covariates import Covariate
from app.definition.errors import InvalidInput, join_fields
from app.definition.model import LARGEST_NUMBER
from app.definition.outcomes import ContinuousOutcome
from app.definition.outline import Outline
from app.definition.text import Choices
from app.methods.parameters import per_stratum
from app.simulation.laws import by_level, keys_in_order
from app.simulation.scenario import RandomRates, Regression, Response


@dataclass(frozen=True)
class Predictor:
    """A regression. Its terms are keyed by position in `Outline.variables`."""

    intercept: float
    logit: bool
    slopes: dict[int, float] = field(default_factory=dict)
    effects: dict[int, Floats] = field(default_factory=dict)  # by level

    def __call__(self, levels: Ints, values: Floats) -> Floats:
        """From (variables, ...) to (...)."""
        total = np.full(levels.shape[1:], self.intercept)
        for position, slope in self.slopes.items():
            total += slope * values[position]
        for position, effects in self.effects.items():
            total += effects.take(levels[position])
        return self._linked(total)

    def extremes(self, outline: Outline) -> Floats:
        """The lowest and highest response over the covariates' ranges."""
        terms = [slope * np.array(outline.variables[at].edges) for at, slope in self.slopes.items()]
        ends = [(term.min(), term.max()) for term in (*terms, *self.effects.values())]
        return self._linked(np.sum([(self.intercept, self.intercept), *ends], axis=0))

    def _linked(self, total: Floats) -> Floats:
        return np.asarray(0.5 + 0.5 * np.tanh(total / 2)) if self.logit else total


ArmResponse = Floats | RandomRates | Predictor  # the array is (strata,)


def outcome_range(outline: Outline) -> tuple[float, float]:
    outcome = outline.outcome
    if not isinstance(outcome, ContinuousOutcome):
        return 0, 1
    return (
        -LARGEST_NUMBER if outcome.min is None else outcome.min,
        LARGEST_NUMBER if outcome.max is None else outcome.max,
    )


def response_of(field: str, outline: Outline, given: Response, drift: float) -> ArmResponse:
    if isinstance(given, RandomRates):
        if not outline.binary:
            raise InvalidInput(f"{field}.beta", "draws a success rate, but the outcome is continuous")
        _check_drift(field, outline, np.array([float(drift < 0)]), drift)
        return given
    if isinstance(given, Regression):
        predictor = _predictor(field, outline, given)
        if outline.binary:
            _check_drift(field, outline, predictor.extremes(outline), drift)
        return predictor
    means, (low, high) = per_stratum(outline, field, given), outcome_range(outline)
    for stratum in np.flatnonzero((means < low) | (means > high)):
        raise InvalidInput(
            join_fields(field, stratum if isinstance(given, list) else ""),
            f"{means[stratum]:g} is not allowed; use {_allowed(outline)}",
        )
    _check_drift(field, outline, means, drift)
    return means


def _check_drift(field: str, outline: Outline, means: Floats, drift: float) -> None:
    low, high = outcome_range(outline)
    for last in means[(means + drift < low - TIE) | (means + drift > high + TIE)] + drift:
        raise InvalidInput("drift", f"takes {field} to {last:g}, but it must stay {_allowed(outline)}")


def _allowed(outline: Outline) -> str:
    low, high = outcome_range(outline)
    return f"a {'success rate' if outline.binary else 'mean'} from {low:g} to {high:g}"


def variable_keys(field: str, outline: Outline, given: dict[str, object]) -> list[str | None]:
    """The user's key for each of the trial's variables, if there is one."""
    return keys_in_order(field, Choices([v.name for v in outline.variables]), given, required=False)


def _predictor(field: str, outline: Outline, given: Regression) -> Predictor:
    predictor = Predictor(given.intercept, outline.binary)
    for position, key in enumerate(variable_keys(f"{field}.slopes", outline, dict(given.slopes))):
        if key is None:
            continue
        variable, slope = outline.variables[position], given.slopes[key]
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
