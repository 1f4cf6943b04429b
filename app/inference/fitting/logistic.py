"""Ridge logistic regression for many trials at once, by Newton's method.

A patient is a row of columns, negated after a failure, so the likelihood is Π expit(row · coefficients)
and a row of zeros adds nothing. Rows are (trials, columns, patients), as matrix products want them.
"""

import numpy as np

from app.common.arrays import Floats

# The error left after a step is about the square of its largest change in a patient's log odds.
_LAST_MOVE = 1e-5
# The curvature changes so little over a move this small that the likelihood is sure to rise.
_SAFE_MOVE = 1.5
_MAX_STEPS = 200


def expit(log_odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(np.minimum(-log_odds, 700))))


def fit_logistic(rows: Floats, start: Floats, ridge: float) -> Floats:
    """(trials, columns): maximizes the log-likelihood − ridge/2 × the squared coefficients."""
    fitted, active = start.copy(), np.arange(len(start))
    log_odds = _log_odds(rows, start)
    for _ in range(_MAX_STEPS):
        current, misses = fitted[active], expit(-log_odds)
        slope = rows @ misses[..., None] - ridge * current[..., None]
        step = np.asarray(np.linalg.solve(_information(rows, misses, ridge), slope)[..., 0], dtype=float)
        move = _log_odds(rows, step)
        largest = np.abs(move).max(1, initial=0)
        if (far := np.flatnonzero(largest > _SAFE_MOVE)).size:
            part = _rising_part(log_odds[far], move[far], current[far], step[far], ridge)
            step[far] *= part
            move[far] *= part
        fitted[active] = current + step
        log_odds += move
        going = largest > _LAST_MOVE
        if not going.any():
            break
        if going.mean() < 0.7:
            active, rows, log_odds = active[going], rows[going], log_odds[going]
    return fitted


def logistic_variances(rows: Floats, fitted: Floats, ridge: float) -> Floats:
    """(trials, columns): the diagonal of the inverse information."""
    information = _information(rows, expit(-_log_odds(rows, fitted)), ridge)
    return np.asarray(np.linalg.inv(information).diagonal(axis1=1, axis2=2), dtype=float)


def _log_odds(rows: Floats, coefficients: Floats) -> Floats:
    return (coefficients[:, None] @ rows)[:, 0]


def _information(rows: Floats, misses: Floats, ridge: float) -> Floats:
    return (rows * (misses * (1 - misses))[:, None]) @ rows.swapaxes(1, 2) + ridge * np.eye(rows.shape[1])


def _rising_part(log_odds: Floats, move: Floats, current: Floats, step: Floats, ridge: float) -> Floats:
    """(trials, 1): halves each step until it does not overshoot."""

    def loss(part: Floats) -> Floats:
        penalty = ridge / 2 * ((current + part * step) ** 2).sum(1)
        return np.asarray(np.logaddexp(0, -(log_odds + part * move)).sum(1) + penalty)

    part, largest = np.ones((len(step), 1)), np.abs(move).max(1)
    before = loss(0 * part)
    while (overshot := (loss(part) > before) & (part[:, 0] * largest > _SAFE_MOVE)).any():
        part[overshot] /= 2
    return part
