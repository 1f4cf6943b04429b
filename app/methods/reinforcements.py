"""How one patient's draw and outcome carry over to every arm of every urn.

Both rest on one coupling: a single uniform number stands behind the draw from every urn, and another behind
the outcome on every arm in every stratum. Arrays are (arms, strata, n) unless they say otherwise.
"""

import numpy as np

from app.common.arrays import TIE, Flags, Floats, Ints
from app.methods.estimates import Responses


def own(array: Floats, arm: Ints, stratum: Ints) -> Floats:
    """(n,): each patient's own cell."""
    _, strata, count = array.shape
    return np.asarray(array.take((arm * strata + stratum) * count + np.arange(count)))


def overlaps(shares: Floats, arm: Ints, stratum: Ints) -> Floats:
    """The chance that each urn would have given each arm, given the arm that the patient's own urn gave."""
    edges = np.zeros((len(shares) + 1, *shares.shape[1:]))
    for row, share in enumerate(shares):
        np.add(edges[row], share, out=edges[row + 1])
    start = own(edges, arm, stratum)
    width = own(edges, arm + 1, stratum) - start
    edges[1:-1] = _part_below(edges[1:-1], start, np.maximum(width, 1e-300))
    edges[-1] = 1
    found = edges[1:] - edges[:-1]
    # No draw gives an arm whose interval is empty, so such an assignment says nothing about the draw.
    return found if width.all() else np.where(width > 0, found, shares)


def success_chances(rates: Floats, arm: Ints, stratum: Ints, success: Floats) -> Floats:
    """The chance that the patient would have had a success, given the outcome that they had."""
    rate = own(rates, arm, stratum)
    start = rate * (1 - success)
    return _part_below(rates, start, rate * success + (1 - rate) * (1 - success))


def _part_below(edges: Floats, start: Floats, width: Floats) -> Floats:
    part = edges - start
    part /= width
    return part.clip(0, 1, out=part)


def translatable(responses: Responses, arm: Ints, open_arms: Flags | None) -> Flags:
    """(strata or 1, n): whether the estimates are usable, for the open arms and for the patient's own."""
    own_arm = (np.arange(len(responses.means))[:, None] == arm)[:, None]
    return responses.usable(None if open_arms is None else open_arms | own_arm)


def normal_residuals(sds: Floats, arm: Ints, residual: Floats) -> Floats:
    """(arms, n): the residual as many standard deviations out on each arm, from sds (arms, n)."""
    own_sd = sds[arm, np.arange(len(arm))]
    return sds * (residual / np.where(own_sd > 0, own_sd, 1))


def empirical_residuals(earlier: list[Floats], counts: Ints, arm: Ints, residual: Floats) -> Floats:
    """(arms, n): the residual of the same rank on each arm.

    `earlier` holds each arm's residuals, (patients, n), of which the first `counts` (arms, n) are real.
    The i-th smallest of m stands at quantile (i − ½)/m, with straight lines between; a tie counts half.
    """
    trials = np.arange(len(arm))
    ordered = [_in_order(residuals, count) for residuals, count in zip(earlier, counts, strict=True)]
    ranks = np.array([(row < residual - TIE).sum(0) + (row <= residual + TIE).sum(0) for row in ordered]) / 2
    quantile = (ranks / np.maximum(counts, 1))[arm, trials]
    found = []
    for row, count in zip(ordered, counts, strict=True):
        last = np.maximum(count - 1, 0)
        place = np.clip(quantile * count - 0.5, 0, last)
        below = place.astype(np.intp)
        low, high = np.where(count > 0, row[[below, np.minimum(below + 1, last)], trials], 0)
        found.append(low + (place - below) * (high - low))
    return np.array(found)


def _in_order(residuals: Floats, count: Ints) -> Floats:
    if not len(residuals):
        return np.full((1, len(count)), np.inf)
    return np.sort(np.where(np.arange(len(residuals))[:, None] < count, residuals, np.inf), axis=0)


def rewards(drawn: Floats, merit: Floats, open_arms: Flags | None) -> Floats:
    """The balls that each urn gains: each arm keeps the `merit` of its part, and the others share the rest."""
    if open_arms is not None:
        drawn = drawn * open_arms
    kept = drawn * merit
    passed = drawn - kept
    received = passed.sum(0) - passed
    if open_arms is None:
        return np.asarray(kept + received / (len(drawn) - 1))
    return np.asarray(kept + received * open_arms / np.maximum(open_arms.sum(0) - 1, 1))
