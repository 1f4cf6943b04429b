"""The doubly adaptive rule, which pushes an allocation toward its target."""

import numpy as np

from app.common.arrays import Flags, Floats


def open_counts(assigned: Floats, open_arms: Flags | None) -> Floats:
    """Patients on a closed arm no longer count, or the open arms would all look short of their target."""
    return assigned if open_arms is None else assigned * open_arms


def pulled(
    weights: Floats, target: Floats, counts: Floats, gamma: float | Floats, cap: float | None = None
) -> Floats:
    """Proportional to min(cap, weights × (target/share)^gamma), all (arms, n). An empty arm counts as one patient."""
    shortfall = target / np.maximum(counts, 1)
    if cap is None:
        # Only ratios matter, so dividing by the largest keeps any power finite.
        return np.asarray(weights * (shortfall / np.maximum(shortfall.max(0), 1e-300)) ** gamma)
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(cap, weights * (shortfall * counts.sum(0)) ** gamma))
