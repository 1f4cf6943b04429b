"""The null hypotheses under which a trial is calibrated, and notes that say what they assume."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from app.common.arrays import Floats
from app.common.errors import InvalidInput
from app.common.model import LARGEST_NUMBER, plain
from app.inference.monitoring.statistic import direction
from app.protocol.trial import Trial
from app.simulation.calibration.models import CalibrationOptions
from app.simulation.population import Population, outcome_range
from app.simulation.scenario import Scenario
from app.spec.trial import TrialSpec

_RATES = (0.05, 0.95)
_RATE_STEP = 0.025
_MEANS = 11
_SDS_FROM_LIMIT = 4  # so that by default hardly any outcome is clipped
_COSTLY = 0.1


def null_populations(spec: TrialSpec, margin: float, options: CalibrationOptions) -> list[Population]:
    """All have the same seed, so the error changes smoothly from one to the next."""
    shared = options.model_dump(exclude={"lowest", "highest"}) | {"sd": _sd(spec, options)}
    shift, limits = -direction(spec) * margin, outcome_range(spec)
    populations = []
    for control in _grid(spec, shift, options).round(12).tolist():
        others = dict.fromkeys(spec.arm_names, float(np.clip(control + shift, *limits)))
        scenario = Scenario.parse(shared | {"response": others | {spec.arm_names[0]: control}})
        populations.append(Population.of(spec, scenario))
    return populations


def control_rate(population: Population) -> float:
    return float(np.asarray(population.responses[0])[0])


def _sd(spec: TrialSpec, options: CalibrationOptions) -> float | None:
    if spec.binary or options.sd is not None:
        return options.sd
    low, high = outcome_range(spec)
    return (high - low) / (2 * _SDS_FROM_LIMIT) if max(-low, high) < LARGEST_NUMBER else 1


def _grid(spec: TrialSpec, shift: float, options: CalibrationOptions) -> Floats:
    """The control's rates or means, but for those that would put the other arms out of range."""
    (lowest, highest), (low, high) = _asked(spec, options), outcome_range(spec)
    for field, value in (("lowest", lowest), ("highest", highest)):
        if not low <= value <= high:
            raise InvalidInput(field, f"must be from {plain(low)} to {plain(high)}")
    if lowest > highest:
        raise InvalidInput("lowest", f"must be at most highest, which is {plain(highest)}")
    lowest, highest = max(lowest, low - shift), min(highest, high - shift)
    if lowest > highest:
        field = "highest" if shift < 0 else "lowest"
        raise InvalidInput(field, "leaves no room for an arm to be worse than the control by the margin")
    count = ceil((highest - lowest) / _RATE_STEP - 1e-9) + 1 if spec.binary else _MEANS
    return np.unique(np.linspace(lowest, highest, count))


def _asked(spec: TrialSpec, options: CalibrationOptions) -> tuple[float, float]:
    given = [value for value in (options.lowest, options.highest) if value is not None]
    if spec.binary:
        return (
            _RATES[0] if options.lowest is None else options.lowest,
            _RATES[1] if options.highest is None else options.highest,
        )
    means = given or [_typical_mean(spec, _sd(spec, options) or 1)]
    return means[0], means[-1]


def _typical_mean(spec: TrialSpec, sd: float) -> float:
    low, high = outcome_range(spec)
    if max(-low, high) < LARGEST_NUMBER:
        return (low + high) / 2
    return min(max(0, low + _SDS_FROM_LIMIT * sd), high - _SDS_FROM_LIMIT * sd)


def notes_on(trial: Trial, populations: list[Population], share_of_alpha: float) -> Iterator[str]:
    yield from _of_plan(trial)
    lowest, highest = control_rate(populations[0]), control_rate(populations[-1])
    span = f"of {lowest:g}" if lowest == highest else f"from {lowest:g} to {highest:g}"
    yield (
        f"At each simulated control {'success rate' if trial.binary else 'mean'} {span}, the upper 95% "
        "confidence limit of the error rate is at most alpha."
    )
    if (sds := populations[0].sds) is not None:
        yield (
            f"Outcomes were normal with sd {sds[0]:g}, clipped to the outcome's range. A design that adapts to "
            "outcomes can depend on their scale, so give lowest, highest and sd as you expect them."
        )
    yield (
        "Every null hypothesis was true, with the same response in every stratum, no time trend, and looks as "
        "planned. Simulate other cases with nominal_alpha set."
    )
    if share_of_alpha < _COSTLY:
        yield (
            "nominal_alpha is under a tenth of alpha, which costs much power. Try a higher min_outcomes, a burn-in "
            "or a probability floor, the other statistic, or a narrower range."
        )


def _of_plan(trial: Trial) -> Iterator[str]:
    if (plan := trial.monitoring) is None:
        yield (
            "The trial has no monitoring plan, so it was calibrated as one overall two-sided Wald test at 5%. To "
            "use the result, add monitoring with looks: [1], min_outcomes: 0 and this nominal_alpha."
        )
        return
    if plan.nominal_alpha is not None:
        yield f"The plan's present nominal_alpha, {plan.nominal_alpha:g}, was ignored."
    if plan.margin:
        yield f"Every other arm was worse than the control by the margin, {plan.margin:g}."
    if plan.futility:
        yield "Futility bounds are not binding, so no trial was stopped at one."
