"""Theorem 4.1 of the interacting urns paper: each urn tends to its own stratum's rate, whatever it borrows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.methods.running import run_trials, shares
from tests.methods.support import strata_of, trial_of

RATES = np.array([[0.7, 0.2], [0.2, 0.6]])


@pytest.mark.parametrize("borrowing", ["vanishing", "similarity", "model", "clustered_model"])
def test_urns_and_allocation_tend_to_each_stratums_own(borrowing):
    trial = trial_of({"method": "interacting_urns", "borrowing": borrowing}, **strata_of(2))
    allocator = run_trials(trial, RATES, 800, batch=40)
    # Later patients only: early ones met urns that were mostly borrowed.
    allocator.state.tally.assigned[:] = 0
    run_trials(trial, RATES, 400, batch=40, seed=2, allocator=allocator)
    # Three standard errors of 0.007, and for `vanishing` a bias of ten borrowed balls beside some 150 of its own.
    # Pooling the strata would miss by 0.2.
    allowed = 0.021 + (borrowing == "vanishing") * 0.5 * 10 / 160
    assert_allclose(trial.method.estimates(allocator.state).mean(-1), RATES, atol=allowed)
    assert_allclose(shares(allocator).mean(-1), 1 / (1 - RATES) / (1 / (1 - RATES)).sum(0), atol=allowed)
