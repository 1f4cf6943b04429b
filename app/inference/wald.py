"""Estimates, differences and Wald tests. The batch axis is last, and NaN marks what does not exist."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Array, Floats
from app.outcomes.tally import AnyTally, BinaryTally, ContinuousTally

# Below this a float loses digits, so a smaller variance counts as 0 and a smaller p is rounded up to it.
SMALLEST = float(np.finfo(float).tiny)
_NORMAL_975 = 1.959963984540054


def ratio(top: Array, bottom: Array) -> Floats:
    """top / bottom, and NaN where the bottom is not positive."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


@dataclass(frozen=True)
class Estimates:
    """Rates, means or their differences, of any shape. A variance of 0 gives no standard error."""

    value: Floats
    variance: Floats

    @cached_property
    def se(self) -> Floats:
        return np.sqrt(np.where(self.variance >= SMALLEST, self.variance, np.nan))

    @cached_property
    def z(self) -> Floats:
        return self.value / self.se

    @property
    def p(self) -> Floats:
        """Two-sided."""
        from scipy.special import ndtr

        return np.asarray(np.maximum(2 * ndtr(-np.abs(self.z)), SMALLEST))

    @property
    def interval(self) -> tuple[Floats, Floats]:
        """The low and high ends of the 95% interval."""
        return self.value - _NORMAL_975 * self.se, self.value + _NORMAL_975 * self.se


def rate_estimates(rates: Floats, counts: Floats) -> Estimates:
    """Success rates, each with the variance of a proportion of `counts` outcomes."""
    return Estimates(np.where(counts > 0, rates, np.nan), ratio(rates * (1 - rates), counts))


def cell_estimates(tally: AnyTally) -> Estimates:
    """(arms, strata, batch): the success rate or the mean. One continuous outcome has no variance."""
    counts = tally.outcomes
    if isinstance(tally, BinaryTally):
        return rate_estimates(tally.means, counts)
    return Estimates(np.where(counts > 0, tally.means, np.nan), ratio(tally.squares, counts * (counts - 1)))


def differences(arms: Estimates, control: int = 0) -> Estimates:
    """Arm minus control, for independent estimates (arms, ...). The control's own row is NaN."""
    value, variance = arms.value - arms.value[control], arms.variance + arms.variance[control]
    value[control] = variance[control] = np.nan
    return Estimates(value, variance)


def pooled(tally: AnyTally) -> AnyTally:
    """The same patients as one stratum: (arms, 1, batch)."""
    assigned, outcomes = _over_strata(tally.assigned), _over_strata(tally.outcomes)
    if isinstance(tally, BinaryTally):
        return BinaryTally(assigned, outcomes, _over_strata(tally.successes))
    # Measured from one of the means, so that constant outcomes keep a spread of exactly 0.
    origin = np.take_along_axis(tally.means, tally.outcomes.argmax(1, keepdims=True), 1)
    offsets = tally.means - origin
    centre = _over_strata(tally.outcomes * offsets) / np.maximum(outcomes, 1)
    squares = _over_strata(tally.squares + tally.outcomes * (offsets - centre) ** 2)
    return ContinuousTally(assigned, outcomes, origin + centre, squares)


def pooled_estimates(tally: AnyTally) -> Estimates:
    """(arms, batch): each arm's success rate or mean, ignoring the strata."""
    arms = cell_estimates(pooled(tally))
    return Estimates(arms.value[:, 0], arms.variance[:, 0])


def _over_strata(cells: Floats) -> Floats:
    return np.asarray(cells.sum(1, keepdims=True))
