"""The maximum likelihood beta-binomial fit, for many sets of strata at once.

The parameters are the log concentration, ln(α + β), and the log odds of the mean, ln(α/β). The likelihood can
have several peaks in the concentration, one of them at infinity. For a given concentration it has one peak in
the mean. So we scan the slope of that profile over a grid of concentrations, climb every peak that the scan
brackets, and keep the highest. The cost does not depend on the size of the counts.
"""

import numpy as np

from app.common.arrays import TIE, Flags, Floats, Ints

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


# The grid is in log concentration. To leading order, a peak that beats the limit at infinity falls away
# over a factor of 3 or more, so a step of e cannot jump it.
_GRID_START, _GRID_STEP = -1.0, 1.0
# The grid ends at this many times the largest stratum; beyond it the slope is a line in 1/concentration.
_GRID_REACH = 20
_CONVERGED = 1e-5  # the last Newton step, which leaves an error near its square
_MAX_STEPS = 60


def fit_beta_binomial(successes: Floats, outcomes: Floats) -> Floats:
    """From counts (strata, n) to α and β, (2, n).

    Both are infinite where nothing beats one common rate, and 0 where every stratum is all successes or
    all failures.
    """
    failures = outcomes - successes
    informative = successes.any(0) & failures.any(0) & (outcomes.max(0) > 1) & ((outcomes > 0).sum(0) > 1)
    fitted = np.where(informative, 0, np.inf)[None].repeat(2, 0)
    searched = np.flatnonzero(informative & (successes * failures).any(0))
    if len(searched):
        fitted[:, searched] = _search(stacked(successes[:, searched], outcomes[:, searched]))
    return fitted


def _search(counts: Floats) -> Floats:
    excess = _overdispersion(counts)
    column, log_size, log_odds = _scan(counts, excess)
    fitted = np.full((2, counts.shape[-1]), np.inf)
    if len(column):
        candidates = counts.take(column, axis=-1)
        peaks = _climb(candidates, log_size, log_odds)
        best = _highest(candidates, peaks, column, excess[column] > 0)
        fitted[:, column[best]] = peaks[:, best]
    return fitted


def _overdispersion(counts: Floats) -> Floats:
    """The log-likelihood's slope in 1/concentration at the binomial limit, with rounding noise set to 0."""
    pairs, totals = (counts * (counts - 1)).sum(1) / 2, counts.sum(1)
    excess = (pairs[0] / totals[0] + pairs[1] / totals[1]) * totals[2] - pairs[2]
    return np.where(np.abs(excess) > 1e-13 * pairs[2], excess, 0)


def _scan(counts: Floats, excess: Floats) -> tuple[Ints, Floats, Floats]:
    """A start near each finite peak: its column (rising), log concentration and log odds."""
    points = ((np.log(_GRID_REACH * counts[2].max(0)) - _GRID_START) / _GRID_STEP).astype(np.intp) + 1
    column = np.arange(len(points)).repeat(points)
    last = points.cumsum() - 1
    first = last - points + 1
    log_size = _GRID_START + _GRID_STEP * (np.arange(len(column)) - first[column])
    log_odds, slope = _slopes(counts, column, log_size)

    # Where the slope crosses zero after a point: before the next, or on the way to infinity.
    following = np.append(slope[1:], 0)
    following[last] = -excess * np.exp(-log_size[last])
    peak = (slope > 0) & (following <= 0)
    peak[last] &= excess > 0
    part = np.where(peak, slope, 0) / np.where(peak, slope - following, 1)
    offset = part * _GRID_STEP
    offset[last] = -np.log(np.maximum(1 - part[last], 1e-6))
    # The slope is positive near a concentration of 0, so a fall at the first point has a peak before it.
    peak[first] |= slope[first] <= 0
    return column[peak], (log_size + offset)[peak], log_odds[peak]


def _slopes(counts: Floats, column: Ints, log_size: Floats) -> Floats:
    """The best log odds and the profile's slope at each grid point, in pieces that fit the CPU's cache."""
    found = np.empty((2, len(column)))
    width = max(8000 // counts.shape[1], 1)
    for start in range(0, len(column), width):
        piece = slice(start, start + width)
        own = counts.take(column[piece], axis=-1)
        weighted = (own[:2] / (own[2] + np.exp(log_size[piece]))).sum(1)
        found[:, piece] = profile(own, log_size[piece], np.log(weighted[0] / weighted[1]))[:2]
    return found


def _climb(counts: Floats, log_size: Floats, log_odds: Floats) -> Floats:
    """Newton's method, with a limit on the step that halves whenever the direction turns."""
    active = np.arange(len(log_size))
    limit, previous = np.full(len(active), _GRID_STEP / 2), np.zeros(len(active))
    for _ in range(_MAX_STEPS):
        best, slope, curvature, drift = profile(
            counts.take(active, axis=-1), log_size[active], log_odds[active]
        )
        limit = np.where(slope * previous < 0, limit / 2, limit)
        step = slope / np.maximum(-curvature, np.abs(slope) / limit + 1e-300)
        moving = np.maximum(np.abs(step), np.abs(best - log_odds[active])) > _CONVERGED
        log_size[active] += step
        log_odds[active] = best + drift * step
        if not moving.any():
            break
        active, limit, previous = active[moving], limit[moving], step[moving]
    return np.asarray(np.exp(log_size) / (1 + np.exp([-log_odds, log_odds])))


def _highest(counts: Floats, peaks: Floats, column: Ints, beats_limit: Flags) -> Flags:
    """Marks the best peak of each column, unless the binomial limit is as good."""
    rivals = np.flatnonzero(~beats_limit | (np.bincount(column)[column] > 1))
    best = np.ones(len(column), dtype=bool)
    if len(rivals):
        gain = gain_over_binomial(counts[..., rivals], peaks[:, rivals])
        top = np.full(column[-1] + 1, -np.inf)
        np.maximum.at(top, column[rivals], gain)
        best[rivals] = (gain == top[column[rivals]]) & (beats_limit[rivals] | (gain > TIE))
    return best
