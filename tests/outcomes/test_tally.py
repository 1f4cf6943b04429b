import numpy as np
import pytest

from app.spec.patients import Patients
from app.spec.trial import TrialSpec


def test_a_tally_counts_only_the_chosen_trials_and_keeps_a_small_spread_around_a_large_mean():
    outcome = {"type": "continuous", "better": "higher"}
    spec = TrialSpec.parse(
        {"arms": ["a", "b"], "sites": ["x", "y"], "strata": ["site"], "outcome": outcome, "sample_size": 9}
    )
    tally = spec.outcome.tally.empty((2, 2, 3))
    patients, arms = Patients.one(spec, {}, "y", batch=3).only(np.array([0, 2])), np.array([1, 0])
    for value in (4, 7, 13, 16):
        tally.count_assignment(patients.arm_cell(tally.assigned, arms))
        tally.count_outcome(patients.arm_cell(tally.assigned, arms), np.array([1e9 + value, value]))
    assert np.argwhere(tally.assigned == 4).tolist() == [[0, 1, 2], [1, 1, 0]]
    assert tally.means[tally.outcomes > 0].tolist() == [10, 1e9 + 10]
    assert tally.squares[tally.outcomes > 0] == pytest.approx([90, 90])
