"""Comparing two means, from each cell's count, mean and summed squared deviations: (2, strata, ...)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Floats
from app.inference.effects import Effect, EitherEffect, Null, WaldEffect
from app.inference.estimates import SMALLEST, ratio

FULL_LEVERAGE = 1 - 1e-9
_ROUNDING = 1e-24  # of a squared effect


@dataclass(frozen=True)
class PermutationEffect(Effect):
    """The difference over its standard error across the permutations of each stratum's outcomes."""

    counts: Floats
    gaps: Floats
    squares: Floats

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(self.counts.prod(0) / np.maximum(self.counts.sum(0), 1))

    @cached_property
    def value(self) -> Floats:
        return ratio((self.weights * self.gaps).sum(0), self.weights.sum(0))

    @cached_property
    def method(self) -> str:
        return "Permutation score test, since too few outcomes vary within the arms for a t test"

    def z_at(self, null: Null) -> Floats:
        gaps = self.gaps - null
        spreads = (self.squares.sum(0) + self.weights * gaps**2) / np.maximum(self.counts.sum(0) - 1, 1)
        variance = (self.weights * spreads).sum(0)
        return ratio((self.weights * gaps).sum(0), np.sqrt(np.where(variance >= SMALLEST, variance, 0)))

    def limit(self, z: Null) -> Floats:
        return np.full(self.value.shape, np.nan)


def compare_means(counts: Floats, means: Floats, squares: Floats) -> Effect:
    """Welch's t test, or least squares with the strata as fixed effects. The control is first."""
    shared = counts.all(0)
    fallback = PermutationEffect(counts, shared * (means[1] - means[0]), shared * squares)
    stratified = shared.sum(0) > 1
    t_test = EitherEffect(stratified, _least_squares(fallback), _welch(fallback))
    return EitherEffect(~np.isnan(t_test.z), t_test, fallback)


def _welch(cells: PermutationEffect) -> Effect:
    counts = (cells.counts * (cells.weights > 0)).sum(1)
    variances = ratio(cells.squares.sum(1), counts * (counts - 1))
    freedom = ratio(np.array(1.0), ratio(ratio(variances, variances.sum(0)) ** 2, counts - 1).sum(0))
    return WaldEffect(cells.value, variances.sum(0), "Welch's t test", freedom)


def _least_squares(cells: PermutationEffect) -> Effect:
    """Every patient of a cell has the same leverage, so the cells' sums are enough for the HC3 variance."""
    sizes, information = cells.counts.sum(0), cells.weights.sum(0)
    # Each cell's treatment indicator, less its stratum's mean.
    centred = (cells.weights > 0) * np.array([-cells.counts[1], cells.counts[0]]) / np.maximum(sizes, 1)
    residuals = cells.squares + cells.counts * (centred * (cells.gaps - cells.value)) ** 2
    leverage = 1 / np.maximum(sizes, 2) + ratio(centred**2, information)
    variance = ratio(
        (centred**2 * residuals / (1 - np.minimum(leverage, FULL_LEVERAGE)) ** 2).sum((0, 1)), information**2
    )
    variance = np.where(variance > _ROUNDING * cells.value**2, variance, np.nan)
    freedom = np.maximum(sizes.sum(0) - (sizes > 0).sum(0) - 1, 1)
    return WaldEffect(
        cells.value, variance, "Least squares within strata, with an HC3 variance and a t test", freedom
    )
