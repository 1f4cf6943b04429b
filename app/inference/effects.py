"""A treatment effect with its test, for many comparisons at once. NaN marks what does not exist.

Everything is on the working scale: a difference, or the logarithm of a ratio. So no effect is always 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from app.common.arrays import Array, Flags, Floats
from app.inference.estimates import SMALLEST, ratio
from app.inference.homogeneity import ChiSquared

Measure = Literal["difference", "risk_ratio", "odds_ratio", "hazard_ratio"]
Null = Floats | float

_HALVINGS = 42
_GOLDEN, _GOLDEN_STEPS = (5**0.5 - 1) / 2, 20
_LARGE_LOG_RATIO = 6.0  # stands for an infinite one where a search starts
_LARGEST_Z = 37.0
_NORMAL_FROM = 1e9  # degrees of freedom


class Effect:
    """A subclass gives the estimate and `z_at`. The rest follows by inverting that test."""

    @property
    def search(self) -> tuple[float, float]:
        """How far from 0 a limit is sought, and what it is if none is found by then."""
        raise NotImplementedError

    @cached_property
    def value(self) -> Floats:
        raise NotImplementedError

    @cached_property
    def method(self) -> Array | str:
        """How each comparison was made, in words."""
        raise NotImplementedError

    def z_at(self, null: Null) -> Floats:
        """Tests that the effect is `null`. It is positive if the data lie above that."""
        raise NotImplementedError

    @cached_property
    def z(self) -> Floats:
        """Tests that there is no effect."""
        return self.z_at(0.0)

    @cached_property
    def compared(self) -> Flags:
        """Whether there are data on both arms."""
        return ~np.isnan(self.value)

    def limit(self, z: Null) -> Floats:
        """The null at which the test gives this z. At 1.96 it is the lower 95% limit."""
        reach, end = self.search
        low, high = np.full(self.compared.shape, -reach), np.full(self.compared.shape, reach)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            found = np.nan_to_num(self.z_at(middle))
            above = (found > z) | ((found == z) & (np.asarray(z) > 0))
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        limit = np.select([low == -reach, high == reach], [-end, end], (low + high) / 2)
        return np.where(self.compared, limit, np.nan)

    def shifted(self, z: Null) -> Floats:
        """The estimate, less this many standard errors."""
        return self.limit(z)


@dataclass(frozen=True)
class WaldEffect(Effect):
    """An estimate over its standard error. With `freedom` it is a t test, whose z has the same p-value."""

    estimate: Floats
    variance: Floats
    name: Array | str
    freedom: Floats | None = None

    @cached_property
    def value(self) -> Floats:
        return self.estimate

    @cached_property
    def method(self) -> Array | str:
        return self.name

    @cached_property
    def se(self) -> Floats:
        usable = np.isfinite(self.estimate) & np.isfinite(self.variance) & (self.variance >= SMALLEST)
        return np.sqrt(np.where(usable, self.variance, np.nan))

    def z_at(self, null: Null) -> Floats:
        from scipy.special import ndtri, stdtr

        t = (self.estimate - null) / self.se
        if self.freedom is None:
            return t
        size = -ndtri(stdtr(self.freedom, -np.abs(t)))
        # Where the p-value underflows, Wallace's approximation is close.
        far = np.sqrt((self.freedom - 0.5) * np.log1p(np.minimum(np.abs(t), 1e150) ** 2 / self.freedom))
        size = np.select([self.freedom > _NORMAL_FROM, size < _LARGEST_Z], [np.abs(t), size], far)
        return np.asarray(np.sign(t) * size)

    def limit(self, z: Null) -> Floats:
        from scipy.special import ndtr, stdtrit

        t = z if self.freedom is None else -np.sign(z) * stdtrit(self.freedom, ndtr(-np.abs(z)))
        return np.asarray(self.estimate - t * self.se)


@dataclass(frozen=True)
class EitherEffect(Effect):
    """The first where it is chosen, and the second elsewhere."""

    chosen: Flags
    first: Effect
    second: Effect

    def _pick(self, part: Callable[[Effect], Array | str]) -> Array:
        if self.chosen.all() or not self.chosen.any():
            return np.broadcast_to(part(self.first if self.chosen.all() else self.second), self.chosen.shape)
        return np.where(self.chosen, part(self.first), part(self.second))

    @cached_property
    def value(self) -> Floats:
        return self._pick(lambda effect: effect.value)

    @cached_property
    def method(self) -> Array:
        return self._pick(lambda effect: np.asarray(effect.method, dtype=object))

    @cached_property
    def z(self) -> Floats:
        return self._pick(lambda effect: effect.z)

    def z_at(self, null: Null) -> Floats:
        return self._pick(lambda effect: effect.z_at(null))

    def limit(self, z: Null) -> Floats:
        return self._pick(lambda effect: effect.limit(z))

    def shifted(self, z: Null) -> Floats:
        return self._pick(lambda effect: effect.shifted(z))


@dataclass(frozen=True)
class SeparatelyTested(Effect):
    """An estimate and its interval from one source, and the test of no effect from another."""

    estimated: Effect
    test: Floats
    wording: str  # with {} for the estimate's method

    @cached_property
    def value(self) -> Floats:
        return self.estimated.value

    @cached_property
    def method(self) -> Array:
        return _worded(self.wording, self.estimated)

    @cached_property
    def z(self) -> Floats:
        return self.test

    def z_at(self, null: Null) -> Floats:
        return self.estimated.z_at(null)

    def limit(self, z: Null) -> Floats:
        return self.estimated.limit(z)


@dataclass(frozen=True)
class CautiousEffect(Effect):
    """For an allocation that the outcomes have steered: a standardized estimate, and the weaker of two tests.

    The usual test weights strata by that allocation, so it can find an effect where the average is none. The
    standardized estimate's own test is too free in small strata.
    """

    usual: Effect
    standardized: Effect

    @cached_property
    def value(self) -> Floats:
        return self.standardized.value

    @cached_property
    def method(self) -> Array:
        return _worded(
            "{}. The test and each limit of the interval come from the more cautious of that method and this one: {}",
            self.standardized,
            self.usual,
        )

    @cached_property
    def z(self) -> Floats:
        return _weaker(self.usual.z, self.standardized.z)

    def z_at(self, null: Null) -> Floats:
        return _weaker(self.usual.z_at(null), self.standardized.z_at(null))

    def limit(self, z: Null) -> Floats:
        usual, own = self.usual.limit(z), self.standardized.limit(z)
        own = np.where(np.isnan(own), usual, own)
        return np.where(np.asarray(z) > 0, np.minimum(usual, own), np.maximum(usual, own))

    def shifted(self, z: Null) -> Floats:
        return self.standardized.shifted(z)


@dataclass(frozen=True)
class RateDifference(Effect):
    """No limit of a difference in rates lies beyond ±1, though a Wald interval can."""

    unbounded: Effect

    @cached_property
    def value(self) -> Floats:
        return self.unbounded.value

    @cached_property
    def method(self) -> Array | str:
        return self.unbounded.method

    @cached_property
    def z(self) -> Floats:
        return self.unbounded.z

    def z_at(self, null: Null) -> Floats:
        return self.unbounded.z_at(null)

    def limit(self, z: Null) -> Floats:
        return self.unbounded.limit(z).clip(-1, 1)

    def shifted(self, z: Null) -> Floats:
        return self.unbounded.shifted(z).clip(-1, 1)


def _weaker(usual: Floats, own: Floats) -> Floats:
    own = np.where(np.isnan(own), usual, own)
    return np.asarray((np.sign(usual) + np.sign(own)) / 2 * np.minimum(np.abs(usual), np.abs(own)))


def _worded(wording: str, *effects: Effect) -> Array:
    methods = (np.asarray(effect.method, dtype=object) for effect in effects)
    return np.asarray(np.frompyfunc(wording.format, len(effects), 1)(*methods), dtype=object)


def log_ratio(top: Floats, bottom: Floats) -> Floats:
    """Infinite where one of them is 0, and NaN where both are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(top) - np.log(bottom))


def contrast(
    measure: Measure, means: Floats, variance_of: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The effect and its variance by the delta method, from the control's and the arm's means, (2, ...).

    `variance_of` gives that of their sum under some weights, (2, ...).
    """
    control, arm = means
    if measure == "difference":
        value, slopes = arm - control, np.ones(means.shape)
    elif measure == "risk_ratio":
        value, slopes = log_ratio(arm, control), ratio(np.array(1.0), means)
    else:
        value = log_ratio(arm * (1 - control), control * (1 - arm))
        slopes = ratio(np.array(1.0), means * (1 - means))
    slopes[0] *= -1
    return value, variance_of(slopes)


def mean_at(measure: Measure, control: Floats, effect: float) -> Floats:
    """The arm's mean, given the control's and the effect."""
    if measure == "difference":
        return control + effect
    scaled = np.exp(effect) * control
    return np.asarray(scaled if measure != "odds_ratio" else scaled / (1 - control + scaled))


def standardized(measure: Measure, means: Floats, variances: Floats, sizes: Floats) -> Effect:
    """Each stratum weighted by its size. From the cells' (2, strata, ...); a stratum of size 0 is left out."""
    total = sizes.sum(0)
    weights = ratio(sizes, total)
    # Divided last, so that rates of 1 give exactly 1, and an infinite odds ratio is not taken for a vague one.
    overall = ratio((sizes * means).sum(1), total)

    def variance_of(slopes: Floats) -> Floats:
        own = (slopes[:, None] ** 2 * variances).sum(0)
        offsets = (slopes[:, None] * (means - overall[:, None])).sum(0)
        # The strata's sizes are random too, which matters as far as their true effects differ.
        between = np.maximum((weights * (offsets**2 - (1 - weights) * own)).sum(0), 0)
        return np.asarray((weights**2 * own).sum(0) + ratio(between, total))

    return WaldEffect(*contrast(measure, overall, variance_of), "Standardized over the strata by their sizes")


def common_effect_test(strata: Effect) -> ChiSquared:
    """From (..., strata, batch): the least sum of the strata's squared z that any one effect leaves."""
    values = np.where(np.isfinite(strata.value), strata.value, np.sign(strata.value) * _LARGE_LOG_RATIO)
    low, high = (np.nan_to_num(end.reduce(values, -2, keepdims=True)) for end in (np.fmin, np.fmax))
    used = ~np.isnan(strata.z_at(low + _GOLDEN * (high - low)))

    def misfit(null: Floats) -> Floats:
        return np.asarray((np.nan_to_num(strata.z_at(null)) ** 2 * used).sum(-2, keepdims=True))

    for _ in range(_GOLDEN_STEPS):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        falls = misfit(left) > misfit(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return ChiSquared(misfit((low + high) / 2)[..., 0, :], np.maximum(used.sum(-2) - 1, 0))
