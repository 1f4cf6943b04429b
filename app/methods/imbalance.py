"""Pocock and Simon's rule: how much imbalance each arm would leave, and the chances that follow."""

import numpy as np

from app.common.arrays import TIE, Flags, Floats


def ranges_after(counts: Floats, open_arms: Flags | None) -> Floats:
    """From counts (arms, groups, n), each group's range over the open arms if that arm got the patient."""
    for_top = for_bottom = counts
    if open_arms is not None:
        for_top, for_bottom = (np.where(open_arms[:, None], counts, far) for far in (-np.inf, np.inf))
    bottom = for_bottom.min(0)
    alone = for_bottom == bottom
    alone &= alone.sum(0) == 1
    # Only an arm that is alone at the bottom raises it, and no further than the next arm.
    next_lowest = np.where(alone, np.inf, for_bottom).min(0)
    after = counts + 1
    return np.asarray(
        np.maximum(for_top.max(0), after) - np.where(alone, np.minimum(after, next_lowest), bottom)
    )


def favouring_lowest(scores: Floats, chance: float, open_arms: Flags | None) -> Floats:
    """(arms, n): `chance` for the open arm with the lowest score and the rest evenly, averaged over ties."""
    other: float | Floats = (1 - chance) / (len(scores) - 1)
    if open_arms is not None:
        scores = np.where(open_arms, scores, np.inf)
        other = (1 - chance) / np.maximum(open_arms.sum(0) - 1, 1)
    lowest = (scores <= scores.min(0) + TIE).astype(float)
    lowest *= (chance - other) / lowest.sum(0)
    lowest += other
    return np.asarray(lowest if open_arms is None else lowest * open_arms)
