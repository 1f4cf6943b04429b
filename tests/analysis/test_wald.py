import numpy as np
import pytest
from scipy import stats

from tests.analysis.trials import binary, continuous


def contrast_chi2(values, variances):
    """The quadratic form in the contrasts with the first group (Aletti et al., section 4)."""
    contrasts = np.hstack([np.ones((len(values) - 1, 1)), -np.eye(len(values) - 1)])
    gaps = contrasts @ values
    return gaps @ np.linalg.solve(contrasts @ np.diag(variances) @ contrasts.T, gaps)


def test_the_indomethacin_trial_matches_r():
    # Counts of pancreatitis from Elmunzer et al., NEJM 2012, for women and men; z and p computed in R.
    placebo, indomethacin = [(247 - 43, 247), (60 - 9, 60)], [(229 - 20, 229), (66 - 7, 66)]
    found = binary([placebo, indomethacin], arms=["placebo", "indomethacin"])
    [overall] = found.overall.comparisons
    assert (overall.difference, overall.se) == pytest.approx((0.07785568376304311, 0.027205454350897322))
    assert (overall.z, overall.p) == pytest.approx((2.8617674514403095, 0.004212858907053859))
    assert [s.comparisons[0].z for s in found.strata] == pytest.approx(
        [2.8444524053932088, 0.7362665057268089]
    )
    assert overall.summary == (
        'The rate of "success" is 7.79 percentage points higher on indomethacin than on placebo '
        "(p = 0.00421), which favours indomethacin."
    )


def test_a_missing_outcome_is_not_a_failure():
    found = binary([[(3, 10)], [(6, 10)]], waiting=5)
    arm = found.overall.arms[0]
    assert (found.enrolled, found.outcomes, found.information) == (30, 20, 0.02)
    assert (arm.assigned, arm.outcomes, arm.successes, arm.estimate) == (15, 10, 3, 0.3)
    assert arm.ci == pytest.approx(stats.norm.interval(0.95, 0.3, (0.21 / 10) ** 0.5))


@pytest.mark.parametrize("arms", [["control", "treatment"], ["treatment", "control"]])
@pytest.mark.parametrize("control", [0, 1])
def test_fewer_deaths_favour_treatment_whichever_arm_is_first(arms, control):
    alive = {"treatment": [(45, 50)], "control": [(35, 50)]}
    [found] = binary([alive[arm] for arm in arms], arms=arms, control=control).overall.comparisons
    assert (found.control, found.favours) == (arms[control], "treatment")
    assert found.difference == pytest.approx(0.2 if found.arm == "treatment" else -0.2)
    assert found.summary.endswith("favours treatment.")


@pytest.mark.parametrize(("better", "favours"), [("lower", "B"), ("higher", "A")])
@pytest.mark.parametrize("control", [0, 1])
def test_a_continuous_outcome_favours_by_its_declared_direction(better, favours, control):
    found = continuous([[[7, 9, 8]], [[2, 4]]], better=better, control=control)
    assert found.overall.comparisons[0].favours == found.strata[0].comparisons[0].favours == favours


def test_a_tie_favours_neither_arm_despite_rounding():
    [found] = continuous([[[0.1, 0.2, 0.7, 0.3]], [[0.7, 0.3, 0.2, 0.1]]]).overall.comparisons
    assert (found.favours, found.p) == (None, pytest.approx(1))


def test_continuous_z_is_welchs_statistic():
    a, b = np.random.default_rng(1).normal(size=(2, 3, 7)).tolist()
    found = continuous([a, b])
    assert found.strata[1].comparisons[0].z == pytest.approx(
        stats.ttest_ind(b[1], a[1], equal_var=False).statistic
    )
    everyone = stats.ttest_ind(np.ravel(b), np.ravel(a), equal_var=False)
    assert found.overall.comparisons[0].z == pytest.approx(everyone.statistic)


@pytest.mark.parametrize("cells", [[(3, 10), (9, 12), (7, 20)], [(3, 10), (12, 12), (7, 20)]])
def test_homogeneity_of_arms_and_of_strata_is_the_contrast_form(cells):
    successes, outcomes = np.array(cells).T
    rates = successes / outcomes
    chi2 = contrast_chi2(rates, rates * (1 - rates) / outcomes)
    of_arms = binary([[cell] for cell in cells]).strata[0].homogeneity
    of_strata = binary([[*cells, (0, 0)]] * 2).overall.arms[0].strata_homogeneity
    for found in (of_arms, of_strata):
        assert (found.chi2, found.df, found.p) == pytest.approx((chi2, 2, stats.chi2.sf(chi2, 2)))


def test_an_empty_arm_is_named_and_spoils_only_its_own_comparison():
    [found] = binary([[(3, 10)], [(0, 0)], [(5, 10)]]).strata
    empty, other = found.comparisons
    assert (found.arms[1].estimate, empty.difference, empty.favours, found.homogeneity.chi2) == (None,) * 4
    assert empty.reason == found.homogeneity.reason == "there are no outcomes here on B"
    assert other.difference == pytest.approx(0.2)


def test_a_standard_error_of_zero_leaves_the_difference_but_no_test():
    found = binary([[(0, 5)], [(5, 5)]]).overall
    [comparison] = found.comparisons
    assert (comparison.difference, comparison.favours) == (1, "B")
    assert (comparison.se, comparison.z, comparison.p, comparison.ci, found.homogeneity.p) == (None,) * 5
    assert "standard error is 0" in comparison.reason


def test_one_continuous_outcome_has_a_mean_but_no_variance():
    [found] = continuous([[[4]], [[1, 2]]]).strata
    assert (found.arms[0].estimate, found.arms[0].se, found.comparisons[0].difference) == (4, None, -2.5)
    assert "two outcomes" in found.comparisons[0].reason
    assert "two outcomes" in found.homogeneity.reason


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("value", [0.1, 1e15 - 0.125, 1e-300])
def test_constant_outcomes_never_give_a_z_made_of_rounding(value, stratified):
    cells = [[[value] * 3, [value] * 7, []], [[value] * 6, [value] * 5, [value]]]
    found = continuous(cells, stratified=stratified).overall
    assert (found.arms[0].estimate, found.arms[0].se) == (value, None)
    assert (found.comparisons[0].z, found.comparisons[0].favours, found.homogeneity.chi2) == (None,) * 3


@pytest.mark.parametrize(("shift", "scale"), [(1e15 - 100, 1), (0, 1e14), (0, 1e-140)])
def test_the_tests_do_not_depend_on_the_unit(shift, scale):
    found = continuous([[[shift + scale * v for v in values]] for values in ([1, 3], [4, 8])]).overall
    assert (found.comparisons[0].z, found.homogeneity.chi2) == pytest.approx((4 / 5**0.5, 16 / 5))
    assert found.comparisons[0].favours == "B"


def test_a_p_too_small_for_a_float_is_not_zero():
    found = binary([[(1, 10_000)], [(9_999, 10_000)]]).overall
    assert 0 < found.comparisons[0].p == found.homogeneity.p < 1e-300


def test_borrowed_estimates_take_their_variance_from_the_given_counts():
    borrowed = (np.array([[[0.4], [0.5]], [[0.7], [0.5]]]), np.array([[[30.0], [0]], [[20], [4]]]))
    cells = [[(3, 10), (0, 0)], [(8, 10), (2, 4)]]
    first, second = binary(cells, borrowed=borrowed).strata
    z = 0.3 / (0.24 / 30 + 0.21 / 20) ** 0.5
    assert (first.borrowed.comparisons[0].z, first.borrowed.homogeneity.chi2) == pytest.approx((z, z**2))
    assert (first.borrowed.arms[0].effective_outcomes, first.arms[0].estimate) == (30, 0.3)
    assert second.borrowed.comparisons[0].reason == "there are no outcomes here on A"
    assert binary(cells).strata[0].borrowed is None
