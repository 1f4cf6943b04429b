"""Simulates once at each null rate, and then searches those trials for the level that holds.

The null trials are never stopped. Up to a first crossing, a stopped trial would have run the same.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from math import ceil, isfinite, log, sqrt
from typing import Self

import numpy as np

from app.analysis.monitoring.statistic import Contrasts
from app.common.arrays import Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.methods.base import Method
from app.protocol.trial import Trial
from app.simulation import sizing
from app.simulation.batches import Meter, if_worth_it, in_order
from app.simulation.calibration.models import CalibrationOptions, CalibrationResult, CriticalValue, NullError
from app.simulation.calibration.nulls import control_rate, notes_on, null_populations
from app.simulation.cohorts import PatientSource, arrivals_for
from app.simulation.engine import Run
from app.simulation.follow_up import FollowUpLog
from app.simulation.looks import SINGLE_TEST, Schedule, Watcher, extremeness
from app.simulation.patient_log import PatientLog
from app.simulation.population import Population
from app.simulation.results import MonteCarlo
from app.simulation.sizing import cohort_steps
from app.simulation.streams import Part
from app.spec.monitoring import SMALLEST_ALPHA

_CONFIDENCE = 0.95
_SEARCH_STEPS = 14


@dataclass(frozen=True)
class NullPart(Part):
    null: int  # its position among the null hypotheses


@dataclass(frozen=True)
class Peaks:
    """Enough of some trials to say, for any level, which of them make a false finding."""

    z: Floats  # (looks, trials): the most extreme comparison, or -inf
    outcomes: Ints  # (trials,) at the final look
    null: Ints  # (trials,)

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(
            *(np.concatenate(arrays, -1) for arrays in zip(*(vars(p).values() for p in several), strict=True))
        )

    def crossing(self, schedule: Schedule) -> "Peaks":
        """The trials that cross a boundary of this schedule. No other can cross at a lower level."""
        crossed: Flags = np.asarray((self.z[:-1] >= schedule.planned.critical_values[:-1, None]).any(0))
        # No final bound lies under that of a single test, so most trials need none worked out.
        close = ~crossed & (self.z[-1] >= _single_critical_value(schedule) - 0.01)
        crossed[close] = self.z[-1, close] >= schedule.final_bounds(self.outcomes[close])[0]
        return Peaks(self.z[:, crossed], self.outcomes[crossed], self.null[crossed])


def _single_critical_value(schedule: Schedule) -> float:
    from scipy.special import ndtri

    return float(-ndtri(schedule.plan.level(schedule.spec) / schedule.plan.sided))


class _PeakWatcher(Watcher):
    def __init__(self, schedule: Schedule, log: PatientLog) -> None:
        trials = log.allocator.state.batch
        super().__init__(schedule, trials)
        self.log, self.z = log, np.full((len(schedule.fractions), trials), -np.inf)

    def look(self, trials: Ints, looks: Ints) -> None:
        plan = self.schedule.plan
        z = Contrasts(self.log.data_of(trials), plan, estimated=False).benefit_z
        self.z[looks, trials] = extremeness(z, plan.sided).max((0, 1))

    def final_look(self, trials: Ints) -> None:
        self.look(trials, np.full(len(trials), -1))


@dataclass(frozen=True)
class NullStudy:
    method: Method
    schedule: Schedule  # at the full alpha
    populations: list[Population]

    def false_findings(self, part: Part, tick: Callable[[int], None]) -> Peaks:
        assert isinstance(part, NullPart)
        population = self.populations[part.null]
        allocator = Allocator.start(self.method, part.trials)
        followed = FollowUpLog(allocator, population, self.schedule) if population.followed else None
        log = followed or PatientLog(allocator, population.spec.sample_size)
        watcher, arrivals = _PeakWatcher(self.schedule, log), arrivals_for(population, part.trials)
        recorders = [followed] if followed else []
        run = Run(
            log, population.scenario.seed, part, arrivals, recorders, tick, None if followed else watcher
        )
        for cohort in PatientSource(population, part).cohorts(cohort_steps(self.method, part.trials)):
            run.enroll(cohort)
        if followed:
            followed.finish(watcher)
        else:
            watcher.final_look(run.trials)
        return Peaks(watcher.z, watcher.outcomes, np.full(part.trials, part.null)).crossing(self.schedule)


def calibrate(
    trial: Trial,
    options: CalibrationOptions,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> CalibrationResult:
    """`progress` gets the fraction done, and may raise to cancel. The plan's own `nominal_alpha` is ignored."""
    study = _checked(trial, options)
    parts = [
        NullPart(**vars(part), null=null)
        for null, population in enumerate(study.populations)
        for part in sizing.parts(population, trial.method)
    ]
    meter = Meter(options.replications * len(study.populations), trial.sample_size, progress)
    with closing(
        in_order(study.false_findings, parts, if_worth_it(executor, _seconds(study)), meter)
    ) as found:
        peaks = Peaks.joined(list(found))
    allowed = _most_false_findings(study.schedule.plan.alpha, options.replications)
    nominal_alpha = _largest_level(study.schedule, peaks, allowed, meter.beat)
    result = _result(trial, options, study, peaks, nominal_alpha)
    if progress is not None:
        progress(1.0)
    return result


def calibration_seconds(trial: Trial, options: CalibrationOptions) -> float:
    """Checks the options, and gives the rough CPU time on one core."""
    return _seconds(_checked(trial, options))


def _seconds(study: NullStudy) -> float:
    first = study.populations[0]
    searching = _SEARCH_STEPS * sizing.boundary_seconds(first, study.schedule.plan)
    each = sizing.cpu_seconds(first, study.method) + sizing.row_seconds(
        first, study.method, study.schedule.plan
    )
    return len(study.populations) * each + searching


def _checked(trial: Trial, options: CalibrationOptions) -> NullStudy:
    plan = (trial.monitoring or SINGLE_TEST).model_copy(
        update={"futility": None, "harm": None, "nominal_alpha": None}
    )
    if options.replications < (needed := ceil(log(1 - _CONFIDENCE) / log(1 - plan.alpha))):
        raise InvalidInput(
            "replications", f"must be at least {needed:,} to show an error rate under {plan.alpha:g}"
        )
    populations = null_populations(trial, plan, options)
    sizing.check_size(populations[0], trial.method)
    return NullStudy(trial.method, Schedule(trial, plan), populations)


def _most_false_findings(alpha: float, trials: int) -> int:
    """The largest count whose exact upper confidence limit is at most alpha."""
    from scipy.special import bdtr

    return int((bdtr(np.arange(ceil(alpha * trials) + 1), trials, alpha) <= 1 - _CONFIDENCE).sum()) - 1


def _largest_level(schedule: Schedule, peaks: Peaks, allowed: int, beat: Callable[[], None]) -> float:
    """By bisection over the numbers with three significant digits."""
    alpha = schedule.plan.alpha
    short = (float(f"{digits}e{power}") for power in range(-11, -2) for digits in range(100, 1000))
    levels = [*(level for level in short if SMALLEST_ALPHA <= level < alpha), alpha]
    holds, fails = -1, len(levels)
    while fails - holds > 1:
        beat()
        middle = (holds + fails) // 2
        crossing = peaks.crossing(schedule.at(levels[middle]))
        if np.bincount(crossing.null).max(initial=0) <= allowed:
            holds = middle
        else:
            fails, peaks = middle, crossing
    if holds < 0:
        raise InvalidInput(
            "monitoring.min_outcomes",
            f"is too low: no nominal_alpha down to {SMALLEST_ALPHA:g} keeps the error rate at {alpha:g}, since "
            "small arms give huge statistics. Raise it, or use statistic: analysis",
        )
    return levels[holds]


def _result(
    trial: Trial, options: CalibrationOptions, study: NullStudy, peaks: Peaks, nominal_alpha: float
) -> CalibrationResult:
    before, after = study.schedule, study.schedule.at(nominal_alpha)
    shares = [
        _shares(np.bincount(found.null, minlength=len(study.populations)), options.replications)
        for found in (peaks, peaks.crossing(after))
    ]
    return CalibrationResult(
        nominal_alpha=nominal_alpha,
        alpha=before.plan.alpha,
        replications=options.replications,
        seed=options.seed,
        critical_values=[
            CriticalValue(information=fraction, before=old, after=new)
            for fraction, old, new in zip(before.fractions, _finite(before), _finite(after), strict=True)
        ],
        errors=[
            NullError(rate=control_rate(population), before=old, after=new)
            for population, old, new in zip(study.populations, *shares, strict=True)
        ],
        notes=list(notes_on(trial, study.populations, nominal_alpha / before.plan.alpha)),
    )


def _finite(schedule: Schedule) -> list[float | None]:
    return [value if isfinite(value) else None for value in schedule.planned.critical_values.tolist()]


def _shares(counts: Ints, trials: int) -> list[MonteCarlo]:
    return [
        MonteCarlo(
            mean=share, sd=(sd := sqrt(share * (1 - share) * trials / (trials - 1))), se=sd / sqrt(trials)
        )
        for share in (counts / trials).tolist()
    ]
