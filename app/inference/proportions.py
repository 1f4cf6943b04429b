"""Comparing two proportions."""

import numpy as np

from app.common.arrays import Floats


def restricted_rate(arm: Floats, control: Floats, sizes: Floats, difference: Floats | float) -> Floats:
    """The arm's likeliest rate given the difference: the root of Farrington and Manning's cubic.

    `sizes` is the control's outcomes over the arm's.
    """
    square = -(1 + sizes + arm + sizes * control + difference * (sizes + 2)) / (1 + sizes)
    linear = (difference**2 + difference * (2 * arm + sizes + 1) + arm + sizes * control) / (1 + sizes)
    constant = -arm * difference * (1 + difference) / (1 + sizes)
    skew = square**3 / 27 - square * linear / 6 + constant / 2
    radius = np.sqrt(np.maximum(square**2 / 9 - linear / 3, 1e-30))
    angle = (np.pi + np.arccos((skew / radius**3).clip(-1, 1))) / 3
    root = 2 * radius * np.cos(angle) - square / 3
    return np.asarray(root.clip(np.maximum(difference, 0), np.minimum(1 + difference, 1)))
