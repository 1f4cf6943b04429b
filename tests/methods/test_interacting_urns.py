import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.analysis.summary import summarize
from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.methods.covariate_adjusted import interacting_urns
from app.spec.patients import Patients
from tests.methods.support import arms_of, random_patients, strata_of, trial_of

KINDS = ["vanishing", "similarity", "model", "clustered_model"]


def holding(successes, outcomes, **design):
    """An allocator with these counts, (arms, strata) or (arms, strata, batch)."""
    successes, outcomes = np.atleast_3d(successes, outcomes)
    arms, strata, batch = outcomes.shape
    trial = trial_of({"method": "interacting_urns"} | design, arms=arms_of(*[1] * arms), **strata_of(strata))
    allocator = Allocator.start(trial.method, batch)
    tally = allocator.state.tally
    tally.successes[:], tally.outcomes[:], tally.assigned[:] = successes, outcomes, outcomes
    return trial, allocator


def test_urns_hold_initial_own_and_borrowed_balls():
    trial, allocator = holding([[1, 8], [0, 0]], [[4, 10], [0, 0]])
    urns = trial.method.urns(allocator.state)
    # ψ(10) = 5 balls, at a rate of 0.8
    assert urns["white"][:, 0, 0] == pytest.approx([1 + 1 + 4, 1])
    assert urns["red"][:, 0, 0] == pytest.approx([1 + 3 + 1, 1])


@pytest.mark.parametrize(
    ("kind", "counts"),
    [
        ("vanishing", [10, 10, 10, 10, 0]),
        ("similarity", [20, 30, 20, 10, 0]),
        ("model", [10, 10, 10, 10, 0]),
        ("clustered_model", [30, 30, 30, 10, 0]),
    ],
)
def test_counts_behind_the_variance(kind, counts):
    # Rates within 1/ln(40) = 0.27 are alike.
    trial, allocator = holding([[1, 3, 5, 9, 0], [0] * 5], [[10, 10, 10, 10, 0], [0] * 5], borrowing=kind)
    assert trial.method.borrowed(allocator.state)[1][0, :, 0].tolist() == counts


@pytest.mark.parametrize("kind", KINDS)
def test_an_arm_is_not_judged_in_a_stratum_where_it_has_no_outcome(kind):
    trial, allocator = holding([[20, 20, 10], [32, 4, 0]], [[40, 40, 20], [40, 40, 0]], borrowing=kind)
    borrowed = trial.method.borrowed(allocator.state)
    stratum = summarize(allocator.data(), borrowed=lambda _: borrowed).strata[2]
    [comparison] = stratum.borrowed.comparisons
    assert (comparison.p, comparison.favours) == (None, None)
    assert "no outcomes" in comparison.reason


@pytest.mark.parametrize("kind", KINDS)
def test_reported_estimates_are_those_that_allocate(kind):
    rng = np.random.default_rng(2)
    outcomes = rng.integers(0, 8, (3, 6, 40))
    trial, allocator = holding(rng.binomial(outcomes, rng.random(outcomes.shape)), outcomes, borrowing=kind)
    estimates, urns = trial.method.estimates(allocator.state), trial.method.urns(allocator.state)
    assert_allclose(urns["white"] / (urns["white"] + urns["red"]), estimates)
    assert_allclose(trial.method.borrowed(allocator.state)[0], estimates)
    for stratum in range(6):
        weights = 1 / (1 - estimates[:, stratum])
        patients = Patients.one(trial, {"group": str(stratum)}, None, 40)
        assert_allclose(allocator.probabilities(patients), weights / weights.sum(0))


def test_closed_arm_without_failures_does_not_flatten_the_others():
    trial, allocator = holding([[2], [1], [3]], [[2], [2], [4]], initial_balls=0)
    patient = Patients.one(trial, {"group": "0"}, None)
    assert allocator.probabilities(patient)[:, 0].tolist() == [1, 0, 0]
    allocator.close(np.array([True, False, False])[:, None, None])
    assert allocator.probabilities(patient)[:, 0] == pytest.approx([0, 1 / 3, 2 / 3])


def test_only_arms_with_a_new_outcome_are_fitted_again(monkeypatch):
    trial, allocator = holding(np.ones((2, 3, 4)), np.full((2, 3, 4), 3), borrowing="model")
    patients, widths, fit = (
        random_patients(trial, 4, np.random.default_rng(3)),
        [],
        interacting_urns.fit_beta_binomial,
    )
    monkeypatch.setattr(
        interacting_urns, "fit_beta_binomial", lambda s, m: widths.append(s.shape[1]) or fit(s, m)
    )
    allocator.probabilities(patients)
    allocator.observe(patients.only([2]), np.array([1]), np.ones(1))
    allocator.probabilities(patients)
    allocator.probabilities(patients)
    assert widths == [8, 1]


@pytest.mark.parametrize("kind", KINDS)
def test_largest_trial_needs_no_array_of_strata_by_strata(kind):
    rng = np.random.default_rng(4)
    outcomes = rng.integers(0, 50, (20, 2000))
    trial, allocator = holding(
        rng.binomial(outcomes, rng.beta(4, 4, outcomes.shape)), outcomes, borrowing=kind
    )
    tracemalloc.start()
    estimates, _ = trial.method.borrowed(allocator.state)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 2000 * 2000 / 2
    assert ((estimates > 0) & (estimates < 1)).all()


@pytest.mark.parametrize(
    "design",
    [
        {"steepness": 2},
        {"threshold": 2},
        {"threshold": 2, "borrowing": "model"},
        {"psi": "min", "borrowing": "similarity"},
        {"psi_max": 5, "borrowing": "clustered_model"},
    ],
)
def test_unused_parameter_is_refused(design):
    with pytest.raises(InvalidInput, match=f"design.{next(iter(design))}: is used only with"):
        trial_of({"method": "interacting_urns"} | design)
