"""Estimates, differences and Wald tests. The batch axis is last, and NaN marks what does not exist."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Array, Floats

# Below this a float loses digits, so a smaller variance counts as 0 and a smaller p is rounded up to it.
SMALLEST = float(np.finfo(float).tiny)
NORMAL_975 = 1.959963984540054


def ratio(top: Array, bottom: Array) -> Floats:
    """top / bottom, and NaN where the bottom is not positive."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


def two_sided_p(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(np.maximum(2 * ndtr(-np.abs(z)), SMALLEST))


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
        return two_sided_p(self.z)

    @property
    def interval(self) -> tuple[Floats, Floats]:
        """The low and high ends of the 95% interval."""
        return self.value - NORMAL_975 * self.se, self.value + NORMAL_975 * self.se

    def stacked(self) -> Floats:
        return np.array([self.value, self.variance])

    def with_control(self) -> "Estimates":
        """With a first row of NaN, for the control against itself."""
        return Estimates(*np.insert(self.stacked(), 0, np.nan, axis=1))


def rate_estimates(rates: Floats, counts: Floats) -> Estimates:
    """Success rates, each with the variance of a proportion of `counts` outcomes."""
    return Estimates(np.where(counts > 0, rates, np.nan), ratio(rates * (1 - rates), counts))


def standard_deviation(squares: Floats, freedom: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(squares, 0) / np.maximum(freedom, 1)))


def differences(arms: Estimates, control: int = 0) -> Estimates:
    """Arm minus control, for independent estimates (arms, ...). The control's own row is NaN."""
    value, variance = arms.value - arms.value[control], arms.variance + arms.variance[control]
    value[control] = variance[control] = np.nan
    return Estimates(value, variance)
