"""Least squares, updated one patient at a time by Gentleman's rotations without square roots.

A fit is (columns, columns + 1, n). With X'X + ridge = U'DU and U unit triangular, its diagonal holds D, the
part above holds U, and the last column holds U × coefficients. Updating the inverse of X'X instead loses its
digits while any column is collinear. No step sums over an axis, so every batch size rounds alike.
"""

import numpy as np

from app.common.arrays import Floats

# Gives a prediction before the columns have full rank, and is too small to matter afterwards.
RIDGE = 1e-10


def empty_fit(columns: int, batch: int) -> Floats:
    return (RIDGE * np.eye(columns, columns + 1))[..., None].repeat(batch, 2)


def predict(fit: Floats, columns: Floats) -> Floats:
    """(n,), at the given columns (columns, n)."""
    rest = np.concatenate([columns, np.zeros((1, columns.shape[1]))])
    for at, row in enumerate(fit):
        rest[at + 1 :] -= rest[at] * row[at + 1 :]
    return np.asarray(-rest[-1])


def include(fit: Floats, columns: Floats, response: Floats, weight: Floats | float) -> None:
    """Adds one weighted observation to each fit, in place."""
    rest = np.concatenate([columns, response[None]])
    for at, row in enumerate(fit):
        pivot, tail, upper = rest[at], rest[at + 1 :], row[at + 1 :]
        weighted = weight * pivot
        diagonal = row[at] + weighted * pivot
        kept = row[at] / diagonal
        gained = weighted / diagonal * tail
        tail -= pivot * upper
        upper *= kept
        upper += gained
        row[at], weight = diagonal, weight * kept
