"""The beta-binomial log-likelihood and its derivatives, at a cost that does not depend on the counts' size.

The parameters are the log concentration, ln(α + β), and the log odds of the mean, ln(α/β).
"""

import numpy as np

from app.definition.arrays import Floats

# After a Newton step this short in the log odds, the next would be below a thousandth.
_NEAR = 0.05


def stacked(successes: Floats, outcomes: Floats) -> Floats:
    """Successes, failures and outcomes as (3, 1 + strata, n), led by an empty stratum as a baseline."""
    counts = np.zeros((3, len(outcomes) + 1, outcomes.shape[1]))
    counts[0, 1:], counts[1, 1:], counts[2, 1:] = successes, outcomes - successes, outcomes
    return counts


def gain_over_binomial(counts: Floats, shapes: Floats) -> Floats:
    """The log-likelihood at α and β, (2, n), less that of one common rate."""
    from scipy.special import gammaln

    terms = gammaln(counts + np.vstack([shapes, shapes.sum(0)])[:, None])
    totals = counts.sum(1)
    gains = (terms - terms[:, :1]).sum(1) - totals * np.log(totals)
    return np.asarray(gains[0] + gains[1] - gains[2])


def profile(counts: Floats, log_size: Floats, log_odds: Floats) -> Floats:
    """Maximizes over the log odds, from a guess at them.

    Returns (4, n): the best log odds; the slope and curvature of that maximum in the log concentration;
    and the rate at which the best log odds drift with it.
    """
    found = _newton_step(counts, log_size, log_odds)
    far = np.flatnonzero(np.abs(found[0] - log_odds) > _NEAR)
    for _ in range(20):
        if not len(far):
            break
        guess = found[0, far]
        found[:, far] = _newton_step(counts.take(far, axis=-1), log_size[far], guess)
        far = far[np.abs(found[0, far] - guess) > _NEAR]
    return found


def _newton_step(counts: Floats, log_size: Floats, log_odds: Floats) -> Floats:
    odds, size = np.exp(log_odds), np.exp(log_size)
    failure = 1 / (1 + odds)
    success = odds * failure
    first, second = _derivatives(counts, np.array([size * success, size * failure, size]))
    # At the best mean, first[0]/first[1] equals the odds. In logs that equation is close to a line.
    growth = second[:2] / first[:2]
    steepness = 1 - failure * growth[0] - success * growth[1]
    step = (np.log(first[0] / first[1]) - log_odds) / steepness
    drift = (growth[0] - growth[1]) / steepness
    cross = failure * second[0] - success * second[1]
    slope = first[0] + first[1] - first[2] + cross * step
    curvature = second[0] + second[1] - second[2] + cross * drift
    return np.array([log_odds + step, slope, curvature, drift])


def _derivatives(counts: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    """The first two derivatives in ln(shape) of Σ ln Γ(shape + count) − ln Γ(shape), each (3, n).

    Digamma and trigamma come from three steps of their recurrence and then their asymptotic series. Unlike
    a difference of SciPy's values, this keeps its precision when the shape dwarfs the count.
    """
    at = counts + shapes[:, None]
    inverse = 1 / (at + 2.5)
    square = inverse * inverse
    digamma = square * (1 / 24 + square * (-7 / 960 + square * (31 / 8064 - square * (127 / 30720))))
    digamma += np.log1p(counts * inverse[:, :1])
    trigamma = inverse * (1 + square * (-1 / 12 + square * (7 / 240)))
    for _ in range(3):
        np.reciprocal(at, out=inverse)
        digamma -= inverse
        inverse *= inverse
        trigamma += inverse
        at += 1
    first = shapes * (digamma.sum(1) - counts.shape[1] * digamma[:, 0])
    return first, first + shapes * shapes * (trigamma.sum(1) - counts.shape[1] * trigamma[:, 0])
