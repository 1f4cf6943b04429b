"""From a method's weights to probabilities: closed arms, the floor and the burn-in."""

import numpy as np

from app.common.arrays import Flags, Floats


def normalized(weights: Floats, shares: Floats, open_arms: Flags | None = None) -> Floats:
    """Weights (arms, ...) scaled to sum to 1 over the open arms; their ratios where all of them have 0."""
    if open_arms is not None:
        weights = weights * open_arms
    total = weights.sum(0)
    if total.all():
        return np.asarray(weights / total)
    fallback = shares.reshape(-1, *[1] * (weights.ndim - 1))
    if open_arms is not None:
        # A stratum with no open arm enrolls nobody, but a batch still computes its column.
        fallback = fallback * (open_arms | ~open_arms.any(0))
    weights = np.where(total > 0, weights, fallback)
    return np.asarray(weights / weights.sum(0))


def with_floor(probabilities: Floats, floor: float, open_arms: Flags | None) -> Floats:
    """Raises arms to the floor and scales the others down in proportion, until none is below."""
    raised = np.zeros(probabilities.shape, dtype=bool)
    while True:
        below = (probabilities < floor) & ~raised
        if open_arms is not None:
            below &= open_arms
        if not below.any():
            return probabilities
        raised |= below
        free = probabilities * ~raised
        room = np.maximum(1 - floor * raised.sum(0), 0)
        probabilities = np.where(raised, floor, free * (room / np.maximum(free.sum(0), 1e-300)))


def with_burn_in(probabilities: Floats, places: Floats, open_arms: Flags | None) -> Floats:
    """Proportional to the places left in the burn-in, wherever an open arm still has one."""
    places = np.maximum(places, 0)
    if open_arms is not None:
        places *= open_arms
    total = places.sum(0)
    if not total.any():
        return probabilities
    return np.where(total > 0, places / np.maximum(total, 1), probabilities)
