"""Wald chi-squared tests that several rates or means are equal."""

from dataclasses import dataclass

import numpy as np

from app.common.arrays import Flags, Floats, Ints
from app.inference.estimates import SMALLEST, Estimates

# A correlation matrix with a smaller eigenvalue cannot be inverted to more than a few digits.
_SINGULAR = 1e-12


@dataclass(frozen=True)
class ChiSquared:
    chi2: Floats
    df: Ints

    @property
    def p(self) -> Floats:
        from scipy.special import chdtrc

        return np.asarray(np.maximum(chdtrc(self.df, self.chi2), SMALLEST))


def homogeneity(groups: Estimates) -> ChiSquared:
    """From independent estimates (groups, ...) to (...). It needs every group."""
    present = ~np.isnan(groups.variance)
    chi2 = np.where(present.all(0), _spread(groups, present), np.nan)
    return ChiSquared(chi2, np.full(chi2.shape, len(present) - 1))


def strata_homogeneity(cells: Estimates) -> ChiSquared:
    """From (arms, strata, batch) to (arms, batch), over the strata in which the arm has a variance."""
    strata = Estimates(cells.value.swapaxes(0, 1), cells.variance.swapaxes(0, 1))
    present = ~np.isnan(strata.variance)
    df = np.maximum(present.sum(0) - 1, 0)
    return ChiSquared(np.where(df > 0, _spread(strata, present), np.nan), df)


def correlated_zeros(z: Floats, correlations: Floats) -> Floats:
    """z' R⁻¹ z from z (tests, batch) and R (tests, tests, batch); NaN where R is singular."""
    known = ~np.isnan(z).any(0)
    matrices = np.where(known, correlations, 0).transpose(2, 0, 1)
    variances, directions = np.linalg.eigh(matrices)
    scales = np.sqrt(np.where(variances > _SINGULAR, variances, np.nan))
    return _sum_of_squares(np.einsum("btd,tb->db", directions, z) / scales.T)


def _spread(groups: Estimates, present: Flags) -> Floats:
    """Σ (estimate − centre)² / variance, with the centre weighted by precision.

    This equals the quadratic form in the contrasts. One group with no variance fixes the centre; two make
    the contrasts' covariance singular.
    """
    varies = present & (groups.variance >= SMALLEST)
    variances = np.where(varies, groups.variance, np.inf)
    # Everything is relative to the most precise group, so that no weight overflows.
    best = np.where(present & ~varies, 0, variances).argmin(0, keepdims=True)
    offsets = np.where(varies, groups.value - np.take_along_axis(groups.value, best, 0), 0)
    fixed = (present & ~varies).sum(0)
    weights = np.where(varies.any(0), variances.min(0), 0) / variances
    centre = np.where(fixed, 0, (weights * offsets).sum(0) / np.maximum(weights.sum(0), 1))
    return np.where(fixed > 1, np.nan, _sum_of_squares((offsets - centre) / np.sqrt(variances)))


def _sum_of_squares(terms: Floats) -> Floats:
    with np.errstate(over="ignore"):
        total = (terms**2).sum(0)
    return np.where(np.isfinite(total), total, np.nan)
