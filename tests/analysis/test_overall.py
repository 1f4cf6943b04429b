import numpy as np
import pytest

from app.analysis.wald import overall_differences, overall_homogeneity
from app.outcomes.binary import BinaryTally
from app.outcomes.continuous import ContinuousTally
from tests.analysis.trials import binary, continuous


def test_the_stratified_estimator_escapes_simpsons_paradox():
    # B is 0.1 better in both strata, but most of its patients are in the harder one.
    cells = [[(80, 100), (4, 20)], [(9, 10), (60, 200)]]
    assert binary(cells).overall.comparisons[0].favours == "A"
    found = binary(cells, stratified=True).overall
    variance = (0.16 / 100 + 0.09 / 10) / 9 + (0.16 / 20 + 0.21 / 200) * 4 / 9
    [comparison] = found.comparisons
    assert (found.estimator, comparison.favours) == ("stratified", "B")
    assert (comparison.difference, comparison.se**2) == pytest.approx((0.1, variance))
    assert found.homogeneity.chi2 == pytest.approx(0.1**2 / variance)
    assert [arm.estimate for arm in found.arms] == pytest.approx([84 / 120, 69 / 210])
    assert [arm.standardized.estimate for arm in found.arms] == pytest.approx([0.4, 0.5])


def test_one_stratum_is_always_pooled():
    found = binary([[(0, 10)], [(5, 10)]], stratified=True).overall
    assert (found.estimator, found.comparisons[0].se) == ("pooled", pytest.approx(0.025**0.5))
    assert found.arms[0].standardized is None


def test_a_cell_at_zero_or_one_takes_a_corrected_variance():
    [found] = binary([[(0, 4), (2, 4)], [(4, 4), (2, 4)]], stratified=True).overall.comparisons
    assert (found.difference, found.se**2) == pytest.approx((0.5, (2 * 0.09 / 4 + 2 * 0.25 / 4) / 4))


def test_a_continuous_arm_pools_its_variance_within_strata():
    [found] = continuous([[[1, 3], [10]], [[2, 4, 9], [11, 15]]], stratified=True).overall.comparisons
    a, b = 2 / 1, (26 + 8) / 3
    variance = (5 / 8) ** 2 * (a / 2 + b / 3) + (3 / 8) ** 2 * (a / 1 + b / 2)
    assert (found.difference, found.se**2) == pytest.approx((3, variance))


def test_an_arm_closed_in_a_stratum_leaves_it_out_of_that_comparison_only():
    cells = [[(4, 10), (10, 20)], [(6, 10), (14, 20)], [(3, 20), (0, 0)]]
    found = binary(cells, stratified=True, waiting=1).overall
    assert [c.patients_left_out for c in found.comparisons] == [0, 43]
    assert (found.patients_left_out, binary(cells).overall.patients_left_out) == (43, 0)
    gaps = np.array([0.2, -0.25])
    shared = 0.5 * 1 * 0.024
    covariance = [[(0.048 + 0.25 / 20 + 0.21 / 20) / 4, shared], [shared, 0.024 + 0.15 * 0.85 / 20]]
    assert [c.difference for c in found.comparisons] == pytest.approx(gaps)
    assert found.homogeneity.chi2 == pytest.approx(gaps @ np.linalg.solve(covariance, gaps))
    assert [arm.standardized.estimate for arm in found.arms] == pytest.approx([0.4, 0.6, 0.15])
    assert binary(cells, stratified=True, control=2).overall.homogeneity == found.homogeneity


def test_arms_that_never_meet_in_a_stratum_are_not_compared():
    found = binary([[(4, 10), (0, 0)], [(0, 0), (9, 10)]], stratified=True).overall
    assert (found.comparisons[0].difference, found.patients_left_out) == (None, 20)
    for absent in (found.comparisons[0], found.homogeneity, found.arms[0].standardized):
        assert "no stratum" in absent.reason


def test_the_stratified_test_of_three_arms_holds_its_level_where_pooling_fails():
    trials = 4000
    outcomes = np.array([[400, 100, 200], [100, 400, 200], [200, 200, 0]])[..., None].repeat(trials, 2)
    successes = np.random.default_rng(2).binomial(outcomes, np.array([0.3, 0.7, 0.5])[:, None])
    tally = BinaryTally(outcomes * 1.0, outcomes * 1.0, successes * 1.0)
    # Three Monte Carlo standard errors.
    assert (overall_homogeneity(tally, True).p < 0.05).mean() == pytest.approx(
        0.05, abs=3 * (0.0475 / trials) ** 0.5
    )
    assert (overall_homogeneity(tally, False).p < 0.05).mean() > 0.99


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_a_batch_equals_its_trials_one_by_one(kind):
    random = np.random.default_rng(3)
    counts = random.integers(0, 4, (3, 2, 60))
    if kind == "binary":
        tally = BinaryTally(counts * 1.0, counts * 1.0, random.binomial(counts, 0.5) * 1.0)
    else:
        means, squares = random.random((2, *counts.shape))
        tally = ContinuousTally(counts * 1.0, counts * 1.0, means * (counts > 0), squares * (counts > 1))
    stratified = random.random(60) < 0.5
    z, p = overall_differences(tally, stratified, 1).z, overall_homogeneity(tally, stratified).p
    assert 0 < np.isnan(p).sum() < 40
    for trial, choice in enumerate(stratified.tolist()):
        one = tally.of_trials(slice(trial, trial + 1))
        np.testing.assert_allclose(overall_differences(one, choice, 1).z[:, 0], z[:, trial])
        np.testing.assert_allclose(overall_homogeneity(one, choice).p[0], p[trial])


def test_no_limit_of_a_difference_in_rates_lies_beyond_one():
    [found] = binary([[(3, 4), (4, 5)], [(1, 2), (0, 1)]], stratified=True).overall.comparisons
    assert found.analysis.ci[0] == -1
    assert found.analysis.estimate == pytest.approx((-0.25 - 0.8) / 2)
