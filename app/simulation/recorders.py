"""What the figures need of a trial's course that its final tally does not hold."""

from math import prod

import numpy as np

from app.definition.arrays import Array, Floats, Ints
from app.definition.outline import Outline
from app.definition.tally import Tally
from app.simulation.engine import Enrolled

TIME_POINTS = 50
MOST_CELLS = 1_000_000  # of arms × combinations of levels; past it, imbalance within combinations is null


def time_points(outline: Outline) -> Ints:
    """Evenly spaced numbers of patients, ending with all of them."""
    return np.unique(-(-np.arange(1, TIME_POINTS + 1) * outline.sample_size // TIME_POINTS))


class Course:
    """By trial: the arms' patients over time, the sum of all outcomes, and the correct guesses."""

    def __init__(self, outline: Outline, trials: int) -> None:
        self.outline, self.points = outline, time_points(outline)
        self.gained = np.zeros((len(self.points), len(outline.arms), trials))  # since the point before
        self.total, self.guessed = np.zeros((2, trials))

    @property
    def shares(self) -> Floats:
        """(points, arms, trials). A trial that has stopped keeps its last shares."""
        reached = self.gained.cumsum(0)
        return np.asarray(reached / reached.sum(1, keepdims=True))

    def record(self, enrolled: Enrolled) -> None:
        given = enrolled.arm[:, None] == np.arange(len(self.outline.arms))[:, None]
        points, starts = np.unique(np.searchsorted(self.points, enrolled.cohort.steps, "right"), True)
        for point, rows in zip(points, np.split(given, starts[1:]), strict=True):
            self.gained[point] += _count(rows, 0)
        self.total += enrolled.value.sum(0)
        before = enrolled.before
        if not self.outline.equal_ratios:
            before = before / self.outline.ratios[:, None]
        behind = before == before.min(1, keepdims=True)
        # A tie is guessed at random, and counts by its chance.
        self.guessed += ((behind & given).any(1) / _count(behind, 1)).sum(0)


def _count(flags: Array, axis: int) -> Array:
    """Summing bytes as bytes is several times faster."""
    return np.asarray(flags.view(np.uint8).sum(axis, np.uint8 if flags.shape[axis] < 256 else np.intp))


def factor_groups(outline: Outline) -> list[dict[int, int]]:
    """Factors, as position and number of levels, to count together: all if they fit, or else each alone."""
    factors = {at: len(variable.labels) for at, variable in enumerate(outline.variables) if variable.labels}
    if factors and prod(factors.values()) * len(outline.arms) <= MOST_CELLS:
        return [factors]
    return [{position: size} for position, size in factors.items()]


class Balance:
    """The arms' patients by the levels of every covariate that has levels, and of the site."""

    def __init__(self, outline: Outline, tally: Tally) -> None:
        arms, _, trials = tally.assigned.shape
        self.outline, self.trials, self.groups = outline, np.arange(trials), factor_groups(outline)
        self.counts: list[Array]
        if [set(group) for group in self.groups] == [set(outline.stratifiers)]:
            # The strata are these combinations, so a view of the running tally is enough.
            self.groups, self.counts = [], [tally.assigned.reshape(arms, *outline.stratum_shape, trials)]
        else:
            self.counts = [np.zeros((arms, *group.values(), trials), np.int32) for group in self.groups]

    def record(self, enrolled: Enrolled) -> None:
        for group, counts in zip(self.groups, self.counts, strict=False):
            cell = enrolled.arm.copy()
            for position, size in group.items():
                cell *= size
                cell += enrolled.cohort.levels[position]
            cell *= len(self.trials)
            cell += self.trials
            if enrolled.cohort.running is not None:
                cell = cell[:, enrolled.cohort.running]
            np.add.at(counts.ravel(), cell.ravel(), np.int32(1))

    def marginal(self) -> Floats | None:
        margins = [
            np.moveaxis(counts, axis, 1).sum(tuple(range(2, counts.ndim - 1)))
            for counts in self.counts
            for axis in range(1, counts.ndim - 1)
        ]
        return mean_range(self.outline, np.concatenate(margins, axis=1)) if margins else None

    def within_cells(self) -> Floats | None:
        return mean_range(self.outline, self.counts[0]) if len(self.counts) == 1 else None


def mean_range(outline: Outline, counts: Array) -> Floats:
    """From (arms, ..., trials) to (trials,): the range over arms of patients/ratio, averaged over the rest."""
    scaled = counts.reshape(len(counts), -1, counts.shape[-1]) / outline.ratios[:, None, None]
    return np.asarray(np.ptp(scaled, axis=0).mean(0))
