"""The loop: trials run side by side through the live service's allocator, one patient each at a time.

Recorders keep what the figures need of a trial's course that its final tally does not hold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Protocol

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.methods.allocator import choose
from app.outcomes.base import Tally
from app.simulation.cohorts import Arrivals, Cohort, Outcomes
from app.simulation.looks import Watcher
from app.simulation.patient_log import PatientLog
from app.simulation.streams import Part, Purpose, Stream
from app.spec.trial import TrialSpec

NO_ARM = -1  # in a trial that has stopped
TIME_POINTS = 50
MAX_CELLS = 1_000_000  # of arms × combinations of levels; past it, imbalance within combinations is null


@dataclass(frozen=True)
class EnrolledCohort:
    """What happened to a cohort."""

    cohort: Cohort
    arm: Ints  # (steps, trials), or NO_ARM with a value of 0
    value: Floats  # (steps, trials), whether it is reported or not
    before: Floats  # (steps, arms, trials): the arms' patients in the stratum, before this one; inf if closed
    likeliest: Floats  # (steps, trials): the chance of the patient's likeliest arm


class Recorder(Protocol):
    def record(self, enrolled: EnrolledCohort) -> None: ...


class Run:
    """`tick` gets the current step, often, and may raise to stop the run."""

    def __init__(
        self,
        log: PatientLog,
        seed: int,
        part: Part,
        arrivals: Arrivals,
        recorders: Sequence[Recorder],
        tick: Callable[[int], None],
        watcher: Watcher | None = None,
    ) -> None:
        self.log, self.allocator, self.watcher = log, log.allocator, watcher
        self.arrivals, self.recorders, self.tick = arrivals, recorders, tick
        self.trials = np.arange(part.trials)
        self.draws = Stream(seed, part, Purpose.DRAWS)
        self.spares = (
            Stream(seed, part, Purpose.SPARE_DRAWS) if self.allocator.method.uses_spare_draw else None
        )

    def enroll(self, cohort: Cohort) -> None:
        shape = cohort.stratum.shape
        enrolled = EnrolledCohort(
            cohort,
            np.empty(shape, np.intp),
            np.empty(shape),
            np.empty(cohort.outcomes.shape),
            np.zeros(shape),
        )
        draws = self.draws.uniform(len(cohort.steps))
        spares = None if self.spares is None else self.spares.uniform(len(cohort.steps))
        self.arrivals.expect(cohort)
        self.log.expect(cohort.steps, cohort.levels, cohort.values)
        for row, step in enumerate(cohort.steps):
            self.tick(step)
            assigned = self._assign(enrolled, row, draws[row], None if spares is None else spares[row])
            for arrived in self.arrivals.after(row, assigned):
                self.log.observe(*arrived)
                if self.watcher is not None:
                    self.watcher.observed(arrived.patients)
                self.tick(step)
        for recorder in self.recorders:
            recorder.record(enrolled)

    def _assign(
        self, enrolled: EnrolledCohort, row: int, draw: Floats, spare: Floats | None
    ) -> Outcomes | None:
        patients = enrolled.cohort.patients(row, self.trials)
        enrolled.before[row] = patients.here(self.allocator.state.tally.assigned)
        if (open_arms := self.allocator.state.open_for(patients)) is not None:
            enrolled.before[row, ~open_arms] = np.inf
        if (running := enrolled.cohort.running) is not None:
            enrolled.arm[row], enrolled.value[row] = NO_ARM, 0
            if not running.any():
                return None
            patients, draw, spare = (
                patients.only(running),
                draw[running],
                None if spare is None else spare[running],
            )
        here = row, patients.columns
        probabilities = self.allocator.probabilities(patients)
        enrolled.arm[here] = arm = choose(probabilities, draw)
        enrolled.likeliest[here] = reduce(np.maximum, probabilities)  # faster than max(0)
        enrolled.value[here] = enrolled.cohort.outcomes[row].take(arm * patients.batch + patients.trial)
        step = enrolled.cohort.steps[row]
        return Outcomes(
            patients, arm, enrolled.value[here], self.log.assign(step, patients, arm, spare), step
        )


def time_points(spec: TrialSpec) -> Ints:
    """Evenly spaced numbers of patients, ending with all of them."""
    return np.unique(-(-np.arange(1, TIME_POINTS + 1) * spec.sample_size // TIME_POINTS))


class Course:
    """By trial: the arms' patients over time, the sum of all outcomes, and the right guesses of two kinds."""

    def __init__(self, spec: TrialSpec, trials: int) -> None:
        self.spec, self.points = spec, time_points(spec)
        self.gained = np.zeros((len(self.points), len(spec.arms), trials))  # since the point before
        self.total, self.guessed, self.likeliest = np.zeros((3, trials))

    @property
    def shares(self) -> Floats:
        """(points, arms, trials). A trial that has stopped keeps its last shares."""
        reached = self.gained.cumsum(0)
        return np.asarray(reached / reached.sum(1, keepdims=True))

    def record(self, enrolled: EnrolledCohort) -> None:
        given = enrolled.arm[:, None] == np.arange(len(self.spec.arms))[:, None]
        points, starts = np.unique(np.searchsorted(self.points, enrolled.cohort.steps, "right"), True)
        for point, rows in zip(points, np.split(given, starts[1:]), strict=True):
            self.gained[point] += _count(rows, 0)
        self.total += enrolled.value.sum(0)
        self.likeliest += enrolled.likeliest.sum(0)
        before = enrolled.before
        if not self.spec.equal_ratios:
            before = before / self.spec.ratios[:, None]
        behind = before == before.min(1, keepdims=True)
        # A tie is guessed at random, and counts by its chance.
        self.guessed += ((behind & given).any(1) / _count(behind, 1)).sum(0)


def _count(flags: Array, axis: int) -> Array:
    """Summing bytes as bytes is several times faster."""
    return np.asarray(flags.view(np.uint8).sum(axis, np.uint8 if flags.shape[axis] < 256 else np.intp))


def factor_groups(spec: TrialSpec) -> list[dict[int, int]]:
    """Factors, as position and number of levels, to count together: all if they fit, or else each alone."""
    factors = {at: len(variable.labels) for at, variable in enumerate(spec.variables) if variable.labels}
    if factors and prod(factors.values()) * len(spec.arms) <= MAX_CELLS:
        return [factors]
    return [{position: size} for position, size in factors.items()]


class Balance:
    """The arms' patients by the levels of every covariate that has levels, and of the site."""

    def __init__(self, spec: TrialSpec, tally: Tally) -> None:
        arms, _, trials = tally.assigned.shape
        self.spec, self.trials, self.groups = spec, np.arange(trials), factor_groups(spec)
        self.counts: list[Array]
        if [set(group) for group in self.groups] == [set(spec.stratifiers)]:
            # The strata are these combinations, so a view of the running tally is enough.
            self.groups, self.counts = [], [tally.assigned.reshape(arms, *spec.stratum_shape, trials)]
        else:
            self.counts = [np.zeros((arms, *group.values(), trials), np.int32) for group in self.groups]

    def record(self, enrolled: EnrolledCohort) -> None:
        for group, counts in zip(self.groups, self.counts, strict=False):
            cell = enrolled.arm.copy()
            for position, size in group.items():
                cell *= size
                cell += enrolled.cohort.levels[position]
            cell *= len(self.trials)
            cell += self.trials
            if enrolled.arm.min() == NO_ARM:
                cell = cell[enrolled.arm != NO_ARM]
            np.add.at(counts.ravel(), cell.ravel(), np.int32(1))

    def marginal(self) -> Floats | None:
        margins = [
            np.moveaxis(counts, axis, 1).sum(tuple(range(2, counts.ndim - 1)))
            for counts in self.counts
            for axis in range(1, counts.ndim - 1)
        ]
        return mean_range(self.spec, np.concatenate(margins, axis=1)) if margins else None

    def within_cells(self) -> Floats | None:
        return mean_range(self.spec, self.counts[0]) if len(self.counts) == 1 else None


def mean_range(spec: TrialSpec, counts: Array) -> Floats:
    """From (arms, ..., trials) to (trials,): the range over arms of patients/ratio, averaged over the rest."""
    scaled = counts.reshape(len(counts), -1, counts.shape[-1]) / spec.ratios[:, None, None]
    return np.asarray(np.ptp(scaled, axis=0).mean(0))
