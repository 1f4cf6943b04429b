"""When a site can predict a design's assignments. docs/reference/definition.md gives the rule.

The methods' limits come from simulating such a site; tests/methods/test_predictability.py repeats that.
"""

import numpy as np

from app.common.arrays import TIE, Floats, Ints
from app.spec.trial import SITE, TrialSpec

MAX_FORCED = 0.02  # of the assignments
MAX_ADVANTAGE = 0.1 + TIE  # over always naming the arm with the largest ratio
_PATIENTS_PER_PULL = 25
LEADING = "the arm that has done best is much likelier"
BEHIND = "the arm that is behind its share is much likelier"


def predictable(cause: str, advice: str) -> str:
    return f"A site that sees its own patients may predict many assignments, because {cause}. {advice}"


def predictable_urn(initial_balls: float) -> str | None:
    """For an urn that gains one ball with each outcome."""
    if initial_balls < 1:
        return predictable("the first outcomes all but fill the urn", "Raise design.initial_balls.")
    return None


def site_sees(spec: TrialSpec, positions: list[int]) -> bool:
    """Whether a site's own patients are a group that is balanced, given the variables that make the groups."""
    return len(spec.sites) <= 1 or any(spec.variables[position].name == SITE for position in positions)


def pulls_too_hard(spec: TrialSpec, pull: float) -> bool:
    """For a coin that grows fairer as the trial grows: a guesser's advantage is about √(pull/patients)/2.

    Wei's coin has a pull of 1 for each stratum.
    """
    return _PATIENTS_PER_PULL * pull * min(len(spec.arms) - 1, 2) > spec.sample_size


def forced_places(places: Floats | Ints) -> Floats:
    """From the places in blocks, (arms, ...), how many are expected to be filled with one arm left."""
    return np.asarray((places / (places.sum(0) - places + 1)).sum(0))
