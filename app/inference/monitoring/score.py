"""Score tests of a difference in success rates, whose variance comes from the rates under the null."""

import numpy as np

from app.common.arrays import Floats
from app.inference.wald import ratio
from app.outcomes.tally import BinaryTally


def null_variances(tally: BinaryTally, difference: Floats | float) -> Floats:
    """(arms, strata, batch): of arm minus control, if the true difference is this. NaN with an empty cell."""
    counts = np.maximum(tally.outcomes, 1)
    if np.any(difference):
        arm = _restricted_rate(tally.means, tally.means[0], counts[0] / counts, difference)
    else:
        arm = (tally.successes + tally.successes[0]) / (counts + counts[0])
    control = (arm - difference).clip(0, 1)
    return ratio(arm * (1 - arm), tally.outcomes) + ratio(control * (1 - control), tally.outcomes[0])


def _restricted_rate(arm: Floats, control: Floats, sizes: Floats, difference: Floats | float) -> Floats:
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
