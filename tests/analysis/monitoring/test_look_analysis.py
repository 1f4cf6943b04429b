import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import xlogy
from scipy.stats import chi2_contingency, hypergeom, norm

from app.analysis.data import Groups, TrialData
from app.analysis.monitoring.look import LookAnalysis, analyse_look
from app.analysis.monitoring.statistic import Contrasts
from app.common.errors import InvalidInput
from app.outcomes.binary import BinaryTally
from app.outcomes.continuous import ContinuousTally
from app.spec.monitoring import Monitoring
from tests.analysis.trials import spec_for

BINARY = {"type": "binary"}
LOWER = {"type": "continuous", "better": "lower"}


def tally_of(cells):
    """By arm and stratum: (successes, outcomes), or (mean, sd, outcomes)."""
    *figures, outcomes = np.array(cells, dtype=float).transpose(2, 0, 1)[..., None]
    if len(figures) == 1:
        return BinaryTally(outcomes, outcomes, figures[0])
    return ContinuousTally(outcomes, outcomes, figures[0], figures[1] ** 2 * (outcomes - 1))


def look(cells, outcome=BINARY, stratified=False, open_cells=None, earlier=(), final=False, **keys):
    spec, tally, groups = spec_for(cells, outcome), tally_of(cells), None
    if open_cells is not None:
        groups = Groups.first(spec, tally)
        groups.close(~open_cells)
    data, plan = (
        TrialData(spec, tally, stratified, (), groups),
        Monitoring.parse({"statistic": "wald"} | keys),
    )
    found = analyse_look(data, plan, earlier=list(earlier), final=final)
    assert LookAnalysis.model_validate_json(json.dumps(found.model_dump(), allow_nan=False)) == found
    return found


def only(*arguments, **keys):
    [comparison] = look(*arguments, **keys).comparisons
    return comparison


def likelihood_z(control, arm, null):
    """The score statistic, with the null rates found by numerical maximization."""

    def deviance(rate):
        pairs = ((control, rate), (arm, rate + null))
        return -sum(xlogy(good, p) + xlogy(count - good, 1 - p) for (good, count), p in pairs)

    rate = minimize_scalar(deviance, bounds=(max(0, -null), min(1, 1 - null)), options={"xatol": 1e-12}).x
    variance = rate * (1 - rate) / control[1] + (rate + null) * (1 - rate - null) / arm[1]
    return (arm[0] / arm[1] - control[0] / control[1] - null) / np.sqrt(variance)


def test_the_score_statistic_is_pearsons():
    expected = chi2_contingency([[30, 70], [36, 44]], correction=False).statistic
    assert only([[(30, 100)], [(36, 80)]], statistic="score").z == pytest.approx(np.sqrt(expected))


@pytest.mark.parametrize(
    ("control", "arm"),
    [((150, 200), (88, 120)), ((90, 90), (140, 140)), ((0, 200), (0, 99)), ((50, 100), (50, 100))],
)
def test_the_score_test_with_a_margin_and_its_interval_follow_the_likelihood(control, arm):
    found = only([[control], [arm]], statistic="score", sided=1, margin=0.1)
    assert found.z == pytest.approx(likelihood_z(control, arm, -0.1), rel=1e-5)
    at_limits = [likelihood_z(control, arm, limit) for limit in found.repeated_ci]
    assert at_limits == pytest.approx([found.critical_value, -found.critical_value], rel=1e-5)


def test_the_stratified_score_test_uses_the_permutation_variance_in_shared_strata():
    cells = [[(3, 10), (20, 25), (4, 4)], [(15, 30), (5, 5), (0, 0)]]
    variances = [hypergeom(40, 18, 30).var() * (1 / 10 + 1 / 30) ** 2, hypergeom(30, 25, 5).var() * 0.24**2]
    weights = np.array([40, 30]) / 70
    found = only(cells, stratified=True, statistic="score")
    assert found.z == pytest.approx(0.2 / np.sqrt(weights**2 @ variances))
    assert (found.outcomes.arm, found.outcomes.control) == (35, 35)


@pytest.mark.parametrize("margin", [0, 0.1])
def test_the_stratified_score_test_is_standard_normal_under_unequal_allocation(margin):
    counts = np.array([[10, 60, 8, 30], [50, 12, 8, 30.0]])[..., None].repeat(40_000, 2)
    rates = np.array([0.3, 0.8, 0.5, 0.6])[:, None] - np.array([0, margin])[:, None, None]
    tally = BinaryTally(counts, counts, np.random.default_rng(1).binomial(counts.astype(int), rates) * 1.0)
    plan = Monitoring(statistic="score", sided=1, margin=margin)
    z = Contrasts(TrialData(spec_for(counts, BINARY), tally, True), plan).benefit_z
    assert z.shape == (1, 1, 40_000)
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.02)


def test_where_lower_is_better_a_fall_is_efficacy_and_a_rise_is_harm():
    better, worse = look([[(10, 2, 200)], [(9, 2, 200)], [(11, 2, 200)]], LOWER).comparisons
    assert (better.z, better.benefit_z, worse.z) == pytest.approx((-5, 5, 5))
    assert [(one.decision, one.favours) for one in (better, worse)] == [("efficacy", "B"), ("harm", "A")]
    assert "B is better than A" in better.summary
    assert "C is worse than A. This favours A." in worse.summary
    spent = 2 * norm.sf(norm.isf(0.05 / 2 / 2 / 2) / np.sqrt(0.6))
    assert (better.alpha_spent, better.critical_value) == pytest.approx((2 * spent, norm.isf(spent)))
    assert better.repeated_ci == pytest.approx(-1 + 0.2 * norm.isf(spent) * np.array([-1, 1]))


def test_a_slightly_worse_arm_is_called_non_inferior_and_never_better():
    found = only([[(10, 2, 200)], [(10.1, 2, 200)]], LOWER, sided=1, margin=1)
    assert (found.benefit_z, found.decision, found.favours) == (pytest.approx(4.5), "efficacy", "A")
    assert "B is non-inferior to A" in found.summary
    assert "better" not in found.summary


def test_conditional_power_continues_the_trend_to_the_last_bound():
    found = only([[(10, 2, 250)], [(9.7, 2, 250)]], LOWER, looks=[0.5, 1], sided=1, alpha=0.025)
    so_far = found.benefit_z * np.sqrt(0.5)
    # 1.9685956 is rpact's last bound for this plan.
    assert found.conditional_power == pytest.approx(norm.sf(1.9685956, 2 * so_far, np.sqrt(0.5)), abs=1e-5)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([[(0, 400)], [(4, 4)]], "needs 5 outcomes on each arm"),
        ([[(200, 200)], [(200, 200)]], "standard error is 0"),
        ([[(0, 0)], [(0, 0)]], "no outcomes"),
    ],
)
def test_an_untested_comparison_says_why_and_claims_nothing(cells, cause):
    interim, last = only(cells), only(cells, final=True)
    assert (interim.decision, last.decision) == ("continue", "no_difference")
    assert (last.z, last.repeated_ci, interim.conditional_power) == (None, None, None)
    assert cause in interim.reason
    assert cause in last.summary
    assert "no evidence that the two are alike" in last.summary


def test_a_very_early_look_has_no_bound_and_a_full_one_is_final():
    early = only([[(1, 10)], [(9, 10)]])
    assert (early.critical_value, early.repeated_ci, early.decision) == (None, None, "continue")
    assert "too little alpha" in early.reason
    assert look([[(250, 500)], [(251, 500)]]).final


def test_closures_and_earlier_crossings_stay_with_their_stratum():
    keys = {"scope": "strata", "spending": "pocock", "nominal_alpha": 0.02}
    first = look([[(20, 80), (40, 80)], [(60, 80), (41, 80)]], **keys)
    open_cells = np.array([[False, True], [True, True]])[..., None]
    cells = [[(20, 80), (90, 180)], [(60, 80), (91, 180)]]
    found = look(cells, earlier=[first], open_cells=open_cells, final=True, **keys).comparisons
    # The closed comparison has no new outcome, so it spends no more than it had at the first look.
    assert [(one.stratum["site"], one.closed, one.crossed_at, one.alpha_spent) for one in found] == [
        ("s0", True, 1, pytest.approx(0.01 * np.log1p((np.e - 1) * 0.32))),
        ("s1", False, None, 0.01),
    ]
    assert not only(cells, open_cells=open_cells).closed


@pytest.mark.parametrize(
    ("keys", "outcome", "field"),
    [
        ({"statistic": "score"}, LOWER, "monitoring.statistic"),
        ({"sided": 1, "margin": 10}, BINARY, "monitoring.margin"),
        ({"scope": "strata"}, BINARY, "monitoring.scope"),
    ],
)
def test_a_plan_must_fit_its_trial(keys, outcome, field):
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        Monitoring.parse(keys).check(spec_for(np.zeros((2, 401)), outcome))
