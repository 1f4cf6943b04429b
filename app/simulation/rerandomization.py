"""The re-randomization test: how often the trial's own method would have given so extreme a statistic."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from pydantic import BaseModel, Field

from app.analysis.data import TrialData
from app.analysis.monitoring.statistic import Contrasts
from app.common.arrays import Floats, Ints
from app.common.errors import InvalidInput
from app.methods.base import Method
from app.protocol.trial import Trial
from app.simulation import sizing
from app.simulation.batches import Meter, if_worth_it, in_order
from app.simulation.history import EnrollmentStep, History, Step
from app.simulation.looks import SINGLE_TEST, extremeness
from app.simulation.scenario import MAX_REPLICATIONS
from app.simulation.streams import Part
from app.spec.monitoring import Monitoring
from app.spec.trial import Stratum, TrialSpec

_TIE = 1e-9  # equal tables can differ by rounding


class RerandomizedComparison(BaseModel):
    stratum: Stratum | None = Field(description="Null when the plan's scope is overall")
    arm: str = Field(description="The arm that is compared with the control")
    z: float | None = Field(
        description="The plan's statistic without any margin, signed as arm minus control"
    )
    p: float | None = Field(description="(1 + repeats at least as extreme) / (1 + repeats)")
    adjusted_p: float | None = Field(description="The same, by each repeat's most extreme comparison")
    reason: str | None = Field(description="Why the figures are null")


class RerandomizationResult(BaseModel):
    repeats: int
    comparisons: list[RerandomizedComparison] = Field(description="By stratum, and then by arm")
    notes: list[str]


@dataclass(frozen=True)
class _Test:
    method: Method
    plan: Monitoring
    history: History
    seed: int
    observed: TrialData

    def z(self, data: TrialData) -> Floats:
        return Contrasts(data, self.plan, estimated=False).benefit_z

    def as_extreme(self, part: Part, tick: Callable[[int], None]) -> Ints:
        """(2, arms, strata or 1): repeats that reach the observed statistic in its comparison, and in any."""
        found = extremeness(
            self.z(self.history.redrawn(self.method, self.seed, part, tick, self.observed)), self.plan.sided
        )
        seen = extremeness(self.z(self.observed), self.plan.sided)
        bar = seen - _TIE * np.maximum(np.abs(seen), 1)
        return np.array([(found >= bar).sum(-1), (found.max((0, 1)) >= bar).sum(-1)])


def rerandomize(
    trial: Trial,
    steps: Sequence[Step],
    observed: TrialData,
    repeats: int,
    seed: int,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> RerandomizationResult:
    """`observed` is the real trial's data after these steps. `progress` may raise to cancel."""
    patients = sum(isinstance(step, EnrollmentStep) for step in steps)
    executor = if_worth_it(executor, rerandomization_seconds(trial, patients, repeats))
    test = _Test(trial.method, _plan_of(trial), History.of(steps), seed, observed)
    size = sizing.redraw_size(trial.method, trial, patients, test.history.most_pending)
    meter = Meter(repeats, len(steps), progress)
    with closing(in_order(test.as_extreme, sizing.cut(repeats, size, size), executor, meter)) as counts:
        p_values = (1 + reduce(add, counts)) / (1 + repeats)
    if progress is not None:
        progress(1.0)
    return RerandomizationResult(
        repeats=repeats, comparisons=list(_comparisons(test, p_values)), notes=list(_notes(trial, test))
    )


def rerandomization_seconds(trial: Trial, patients: int, repeats: int) -> float:
    """Checks the numbers, and gives the rough CPU time on one core."""
    if not 1 <= repeats <= MAX_REPLICATIONS:
        raise InvalidInput("repeats", f"must be from 1 to {MAX_REPLICATIONS:,}")
    if patients < 1:
        raise InvalidInput("", "no patient has been enrolled, so there is nothing to draw again")
    return sizing.redraw_seconds(trial.method, trial, _plan_of(trial), patients, repeats)


def _plan_of(trial: Trial) -> Monitoring:
    return (trial.monitoring or SINGLE_TEST).model_copy(update={"margin": 0.0})


def _comparisons(test: _Test, p_values: Floats) -> Iterator[RerandomizedComparison]:
    spec, plan = test.observed.spec, test.plan
    contrasts = Contrasts(test.observed, plan, estimated=False)
    z, fewest = (
        spec.direction * contrasts.benefit_z[..., 0] + 0.0,
        contrasts.outcomes.min(0)[..., 0],
    )
    for stratum, labels in enumerate(spec.stratum_labels if plan.scope == "strata" else [None]):
        for arm, name in enumerate(spec.arm_names[1:]):
            reason = _why_absent(spec, plan, fewest[arm, stratum]) if np.isnan(z[arm, stratum]) else None
            found, p, adjusted = [None] * 3 if reason else (z[arm, stratum], *p_values[:, arm, stratum])
            yield RerandomizedComparison(
                stratum=labels, arm=name, z=found, p=p, adjusted_p=adjusted, reason=reason
            )


def _why_absent(spec: TrialSpec, plan: Monitoring, fewest: float) -> str:
    if fewest < (needed := max(plan.min_outcomes, 1)):
        return f"the smaller of the two arms has {fewest:,.0f} of the {needed:,} outcomes that a test needs"
    if spec.outcome.grows:
        return "no event came while both arms had patients at risk, or the regression cannot be fitted"
    return (
        "the outcomes do not vary enough within the arms to give a test, or the regression cannot be fitted"
    )


def _notes(trial: Trial, test: _Test) -> Iterator[str]:
    yield (
        "The test asks whether any patient's outcome, or when it arrived, depended on their arm. A small p-value "
        "is evidence of a difference somewhere; where arms differ in one comparison, the p-values of the others "
        "are only a guide."
    )
    yield "The adjusted p-values allow for the number of comparisons, but not for the number of looks."
    sides = "in either direction" if test.plan.sided == 2 else "in favour of the arm"
    yield (
        f"Results count as extreme {sides}. A tie counts as extreme; a repeat in which the statistic does not "
        "exist does not."
    )
    if trial.monitoring and trial.monitoring.margin:
        yield (
            "The margin is left out, here and in z: this is a test that the arm is better, and a large p-value "
            "says nothing about non-inferiority."
        )
    if trial.steering_outcome:
        yield (
            f"Every repeat keeps each patient's {trial.steering_outcome} too, which steers the allocation. So the test "
            "is exact only if the arms differ in neither outcome."
        )
    if test.history.closures:
        yield (
            "Every repeat closes the same arms at the same point. If the results led to a closure, the p-values "
            "do not allow for that and are not exact."
        )
    if manual := test.history.manual:
        yield f"Manual assignments ({manual:,}) keep their arm in every repeat."
