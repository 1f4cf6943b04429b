"""The null hypotheses under which a trial is calibrated, and notes that say what they assume."""

from collections.abc import Iterator

import numpy as np

from app.common.arrays import Floats
from app.common.errors import InvalidInput
from app.common.model import plain
from app.protocol.trial import Trial
from app.simulation.calibration.models import CalibrationOptions
from app.simulation.population import Population
from app.simulation.scenario import Scenario
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

_COSTLY = 0.1


def null_populations(spec: TrialSpec, plan: Monitoring, options: CalibrationOptions) -> list[Population]:
    """All have the same seed, so the error changes smoothly from one to the next."""
    sd = options.sd or spec.outcome.typical_sd()
    shared = options.model_dump(exclude={"lowest", "highest"}) | {"sd": sd}
    limits = spec.outcome.response_range
    populations = []
    for control in (
        _grid(spec, plan, spec.outcome.null_range(options.lowest, options.highest, sd)).round(12).tolist()
    ):
        others = dict.fromkeys(
            spec.arm_names, float(np.clip(plan.null_response(spec, np.array(control)), *limits))
        )
        scenario = Scenario.parse(shared | {"response": others | {spec.arm_names[0]: control}})
        populations.append(Population.of(spec, scenario))
    return populations


def control_rate(population: Population) -> float:
    return float(np.asarray(population.responses[0])[0])


def _grid(spec: TrialSpec, plan: Monitoring, asked: tuple[float, float]) -> Floats:
    """The control's rates or means, but for those that would put the other arms out of range."""
    (lowest, highest), (low, high) = asked, spec.outcome.response_range
    for field, value in (("lowest", lowest), ("highest", highest)):
        if not low <= value <= high:
            raise InvalidInput(field, f"must be from {plain(low)} to {plain(high)}")
    if lowest > highest:
        raise InvalidInput("lowest", f"must be at most highest, which is {plain(highest)}")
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
        f"At each simulated control {trial.outcome.response_name} {span}, the upper 95% "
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
            "or a probability floor, or a narrower range."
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
