"""The analyses by their textbook formulas, with full design matrices. The arm's indicator is column 0."""

import numpy as np
from scipy import stats
from scipy.special import expit

Z_975 = stats.norm.isf(0.025)


def mantel_haenszel_z(tables):
    """Each table is (the arm's events, its total, the control's events, its total)."""
    cells = [(a, stats.hypergeom(n + m, a + c, n)) for a, n, c, m in tables if n and m and 0 < a + c < n + m]
    return sum(a - law.mean() for a, law in cells) / np.sqrt(sum(law.var() for _, law in cells))


def least_squares(x, y):
    """The estimate, its HC3 interval, and the z of its t test."""
    solver = np.linalg.pinv(x)
    slopes, leverage = solver @ y, np.diag(x @ solver)
    se = np.linalg.norm(solver[0] * (y - x @ slopes) / (1 - leverage))
    t = stats.t(len(y) - np.linalg.matrix_rank(x))
    reach = t.isf(0.025) * se
    return [slopes[0], slopes[0] - reach, slopes[0] + reach, stats.norm.isf(t.sf(slopes[0] / se))]


def logistic(x, y):
    """The slopes and the inverse of their information."""
    slopes = np.zeros(x.shape[1])
    for _ in range(30):
        rates = expit(x @ slopes)
        inverse = np.linalg.inv(x.T * rates * (1 - rates) @ x)
        slopes += inverse @ x.T @ (y - rates)
    return slopes, inverse


def score_z(x, y):
    rates = expit(x[:, 1:] @ logistic(x[:, 1:], y)[0])
    return x[:, 0] @ (y - rates) * np.sqrt(np.linalg.inv(x.T * rates * (1 - rates) @ x)[0, 0])


def odds_ratio(x, y):
    slopes, inverse = logistic(x, y)
    return list(np.exp(slopes[0] + np.array([0, -Z_975, Z_975]) * np.sqrt(inverse[0, 0])))


def standardized(x, y, measure, by_arm=False):
    """The estimate and interval. Each patient's influence is found by changing their weight a little."""
    if by_arm:
        given = [np.hstack([x[:, 1:] * (1 - arm), x[:, 1:] * arm]) for arm in (0, 1, x[:, :1])]
    else:
        given = [np.column_stack([np.full(len(y), arm), x[:, 1:]]) for arm in (0, 1, x[:, 0])]
    slopes, inverse = logistic(given[2], y)
    scores = given[2] * (y - expit(given[2] @ slopes))[:, None]

    def effect(change):
        moved = slopes + inverse @ (change @ scores)
        control, arm = (np.average(expit(rows @ moved), weights=1 + change) for rows in given[:2])
        return arm - control if measure == "difference" else np.log(arm / control)

    se = np.linalg.norm([(effect(step) - effect(-step)) / 2e-4 for step in np.eye(len(y)) * 1e-4])
    found = effect(np.zeros(len(y))) + np.array([0, -Z_975, Z_975]) * se
    return list(found if measure == "difference" else np.exp(found))
