"""What a calibration assumed, in words."""

from collections.abc import Iterator

from app.protocol.trial import Trial
from app.simulation.calibration.nulls import control_rate
from app.simulation.population import Population

_COSTLY = 0.1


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
