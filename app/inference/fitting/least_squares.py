"""Ordinary least squares from centred sums, for many trials at once and for columns of any rank."""

import numpy as np

from app.common.arrays import Floats

_ROUNDING = 1e-10  # a share of a sum of squares that is no more than its rounding error


def least_squares(counts: Floats, means: Floats, products: Floats) -> tuple[Floats, Floats]:
    """The intercept and slopes, and their variances, (trials, columns). NaN where they are not identified.

    In `means` (trials, columns) and `products` (trials, columns, columns) the outcome comes first.
    """
    squares = products.diagonal(axis1=1, axis2=2)[:, 1:]
    scale = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    sizes, axes = np.linalg.eigh(products[:, 1:, 1:] * scale[:, None] * scale[..., None])
    spanned = sizes > _ROUNDING
    inverse = spanned / np.maximum(sizes, _ROUNDING)
    # Along these axes the columns are uncorrelated, and each coefficient is a sum over them.
    slopes = axes * scale[..., None]
    loadings = np.concatenate([-means[:, None, 1:] @ slopes, slopes], axis=1)
    with_outcome = (products[:, :1, 1:] @ slopes)[:, 0]
    values = (loadings * (with_outcome * inverse)[:, None]).sum(2)
    values[:, 0] += means[:, 0]
    variances = (loadings**2 * inverse[:, None]).sum(2)
    variances[:, 0] += 1 / np.maximum(counts, 1)

    residual = products[:, 0, 0] - (with_outcome**2 * inverse).sum(1)
    freedom = counts - 1 - spanned.sum(1)
    has_spread = (freedom > 0) & (residual > 1e-13 * products[:, 0, 0])
    variances *= np.where(has_spread, residual / np.maximum(freedom, 1), np.nan)[:, None]
    unspanned = (loadings**2 * ~spanned[:, None]).sum(2)
    known = (unspanned <= _ROUNDING**2 * (loadings**2).sum(2)) & (counts > 0)[:, None]
    return np.where(known, values, np.nan), np.where(known, variances, np.nan)
