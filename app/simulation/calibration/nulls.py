"""The null hypotheses under which a trial is calibrated, and notes that say what they assume."""

from collections.abc import Iterator

import numpy as np

from app.common.arrays import Floats
from app.common.errors import InvalidInput
from app.common.model import plain
from app.outcomes.distributions import LARGEST_POSITIVE, SMALLEST_POSITIVE
from app.protocol.trial import Trial
from app.simulation.calibration.models import CalibrationOptions
from app.simulation.population import Population
from app.simulation.scenario import Scenario
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

_COSTLY = 0.1
_CORRELATION = 0.8  # of a steering outcome that is not described


def null_populations(trial: Trial, plan: Monitoring, options: CalibrationOptions) -> list[Population]:
    """All have the same seed, so the error changes smoothly from one to the next."""
    sd = options.sd or trial.outcome.typical_sd()
    shared = options.model_dump(exclude={"lowest", "highest"}) | {"sd": sd}
    if trial.steering_outcome and options.steering is None:
        shared["steering"] = _typical_steering(trial.method.spec)
    timed = options.accrual or options.dropout or options.max_duration
    if trial.outcome.grows and timed and options.lowest is None and options.highest is None:
        raise InvalidInput(
            "lowest", "is required with accrual, dropout or max_duration: the control's median time"
        )
    grid = _grid(trial, plan, trial.outcome.null_range(options.lowest, options.highest, sd))
    return [
        Population.of(trial, Scenario.parse(shared | {"response": _null_responses(trial, plan, control)}))
        for control in grid.round(12).tolist()
    ]


def _null_responses(spec: TrialSpec, plan: Monitoring, control: float) -> dict[str, object]:
    first: object = control
    if distribution := spec.outcome.distribution:
        first = distribution.centred_on(control, spec.outcome.labels)
        others: object = {distribution.ratio: plan.margin or 1}
    else:
        others = float(np.clip(plan.null_response(spec, np.array(control)), *spec.outcome.response_range))
    return dict.fromkeys(spec.arm_names, others) | {spec.arm_names[0]: first}


def _typical_steering(spec: TrialSpec) -> dict[str, object]:
    sd = spec.outcome.typical_sd()
    middle = float(np.mean(spec.outcome.null_range(None, None, sd)))
    return {"response": dict.fromkeys(spec.arm_names, middle), "sd": sd, "correlation": _CORRELATION}


def control_rate(population: Population) -> float:
    if population.distribution:
        return float(f"{population.distribution.centres[0, 0]:.10g}")
    return float(np.asarray(population.responses[0])[0])


def _grid(spec: TrialSpec, plan: Monitoring, asked: tuple[float, float]) -> Floats:
    """The control's rates or means, but for those that would put the other arms out of range."""
    (lowest, highest), (low, high) = asked, spec.outcome.response_range
    if spec.outcome.grows:
        low, high = SMALLEST_POSITIVE, LARGEST_POSITIVE
    for field, value in (("lowest", lowest), ("highest", highest)):
        if not low <= value <= high:
            raise InvalidInput(field, f"must be from {plain(low)} to {plain(high)}")
    if lowest > highest:
        raise InvalidInput("lowest", f"must be at most highest, which is {plain(highest)}")
    if spec.outcome.distribution:  # a ratio leaves no arm out of range
        return np.unique(np.linspace(lowest, highest, spec.outcome.null_count(lowest, highest)))
    shift = -spec.direction * plan.margin
    # Undoing the margin at the ends of the range gives the control's responses that put an arm there.
    undone = plan.model_copy(
        update={"margin": 1 / (plan.margin or 1) if plan.is_ratio(spec) else -plan.margin}
    )
    least, most = undone.null_response(spec, np.array([low, high], dtype=float)).tolist()
    lowest, highest = max(lowest, least), min(highest, most)
    if lowest > highest:
        field = "highest" if shift < 0 else "lowest"
        raise InvalidInput(field, "leaves no room for an arm to be worse than the control by the margin")
    return np.unique(np.linspace(lowest, highest, spec.outcome.null_count(lowest, highest)))


def notes_on(trial: Trial, populations: list[Population], share_of_alpha: float) -> Iterator[str]:
    yield from _of_plan(trial)
    lowest, highest = control_rate(populations[0]), control_rate(populations[-1])
    span = f"of {lowest:g}" if lowest == highest else f"from {lowest:g} to {highest:g}"
    yield (
        f"At each simulated control {trial.outcome.null_name} {span}, the upper 95% "
        "confidence limit of the error rate is at most alpha."
    )
    if (sds := populations[0].sds) is not None:
        yield (
            f"Outcomes were normal with sd {sds[0]:g}, clipped to the outcome's range. A design that adapts to "
            "outcomes can depend on their scale, so give lowest, highest and sd as you expect them."
        )
    yield from _of_outcomes(trial, populations[0])
    yield (
        "Every null hypothesis was true, with the same response in every stratum, no time trend, and looks as "
        "planned. Simulate other cases with nominal_alpha set."
    )
    if share_of_alpha < _COSTLY:
        yield (
            "nominal_alpha is under a tenth of alpha, which costs much power. Try a higher min_outcomes, a burn-in "
            "or a probability floor, or a narrower range."
        )


def _of_outcomes(trial: Trial, population: Population) -> Iterator[str]:
    if population.distribution:
        yield population.distribution.null_words
    if trial.outcome.grows and not population.accrual:
        yield "All patients enrolled at the start. Give accrual, dropout and the median as you expect them."
    if population.steering and (steering := population.scenario.steering):
        yield (
            f"The allocation was steered by {trial.steering_outcome}, whose correlation with the primary outcome was "
            f"{steering.correlation:g}. The error rate can depend on that, and on how the arms differ in it: "
            "give `steering` as you expect it."
        )


def _of_plan(trial: Trial) -> Iterator[str]:
    if (plan := trial.monitoring) is None:
        yield (
            "The trial has no monitoring plan, so its analysis was calibrated as one two-sided test at 5%. "
            "To use the result, add monitoring with looks: [1], min_outcomes: 0 and this nominal_alpha."
        )
        return
    if plan.nominal_alpha is not None:
        yield f"The plan's present nominal_alpha, {plan.nominal_alpha:g}, was ignored."
    if plan.margin:
        yield f"Every other arm was worse than the control by the margin, {plan.margin:g}."
    if plan.futility:
        yield "Futility bounds are not binding, so no trial was stopped at one."
    if plan.harm:
        yield "The harm boundary is advice, so no trial was stopped at it. It keeps its own alpha."
