"""Times to an event and ordered levels that leave a model little or nothing to fit."""

import numpy as np
import pytest
from scipy.stats import mannwhitneyu, norm

from app.analysis.data import PatientRows
from app.analysis.summary import summarize
from app.inference.adjustment import VALUE, VARIANCE, Sample
from app.inference.fitting.stratified import Strata
from app.inference.ranks import compare_levels
from app.methods.allocator import Allocator
from tests.analysis.textbook import Z_975
from tests.methods.support import trial_of

DEATH = {"type": "time_to_event", "better": "longer"}
SCALE = {"type": "ordinal", "levels": list(map(str, range(30))), "better": "higher"}


def times(values, event=True):
    return [{"time": float(time), "event": event} for time in values]


def levels(values):
    return list(map(str, values))


def overall(outcome, control, arm, covariate=None):
    trial = trial_of(
        {"method": "complete"},
        outcome=outcome,
        covariates=[{"name": "x", "min": -100, "max": 100}],
        analysis={"adjust": [] if covariate is None else ["x"]},
    )
    rows = PatientRows(trial, trial.method.adjustment(trial))
    for at, value in enumerate([*control, *arm]):
        rows.add({"x": 0 if covariate is None else covariate[at]}, None, "AB"[at >= len(control)], 0, value)
    data = Allocator.start(trial.method).data(rows.arrays(), trial)
    return summarize(data.with_patients(rows.arrays())).overall


def analysis(*given, **more):
    return overall(*given, **more).comparisons[0].analysis


@pytest.mark.parametrize(
    ("control", "arm"),
    [(times([1, 2], False), times([3, 4], False)), (times([1, 1], False), times([5, 6]))],
    ids=["no events", "events after the controls have left"],
)
def test_without_an_event_among_both_arms_there_is_no_figure(control, arm):
    found = analysis(DEATH, control, arm)
    assert (found.estimate, found.ci, found.z) == (None, None, None)
    assert "at risk" in found.reason
    assert "infinite" not in found.method


def test_event_rates_say_what_they_lack():
    found = overall(DEATH, times([0, 0], False), times([3, 4], False))
    assert [arm.reason for arm in found.arms] == [
        "the arm has no time of follow-up here",
        "there is no standard error, since there are no events",
    ]
    assert found.comparisons[0].reason == "there is no time of follow-up here on A"


def test_one_event_gives_wilsons_limit():
    found = analysis(DEATH, times([5] * 6, False), times([0]) + times([5] * 5, False))
    assert (found.estimate, found.z) == (None, pytest.approx(1))
    assert found.ci == (pytest.approx(1 / Z_975**2), None)
    assert "the control had no event while the arm had patients at risk" in found.reason


def test_a_covariate_that_puts_all_events_in_order_leaves_the_log_rank_test():
    given = np.random.default_rng(1).exponential(size=40)
    arms = times(given[:20]), times(given[20:])
    found = analysis(DEATH, *arms, covariate=-given)
    assert "cannot be fitted" in found.method
    assert (found.z, found.ci) == (analysis(DEATH, *arms).z, analysis(DEATH, *arms).ci)


def test_levels_that_nobody_has_change_nothing():
    control, arm = [0, 0, 1, 2, 0, 1], [1, 2, 2, 0, 1, 2]
    dense = analysis(SCALE, levels(control), levels(arm))
    sparse = analysis(SCALE, *(levels(np.take([3, 17, 29], own)) for own in (control, arm)))
    assert (sparse.estimate, *sparse.ci) == pytest.approx((dense.estimate, *dense.ci))
    ranked = mannwhitneyu(arm, control, use_continuity=False, method="asymptotic")
    assert sparse.z == pytest.approx(norm.isf(ranked.pvalue / 2))


def test_separated_levels_keep_the_limit_that_a_margin_needs():
    """Three of a hundred controls do badly. For so rare an event, the limit is Wilson's for 3 of 3."""
    better, worse = levels([2] * 100), levels([2] * 97 + [0, 1, 1])
    found, mirrored = analysis(SCALE, worse, better), analysis(SCALE, better, worse)
    assert (found.estimate, found.ci) == (None, (pytest.approx(3 / Z_975**2), None))
    assert "no patient on the arm has a lower level" in found.reason
    assert (mirrored.estimate, mirrored.ci) == (0, (0, pytest.approx(Z_975**2 / 3)))


@pytest.mark.parametrize("size", [2, 4])
def test_many_small_strata_leave_the_odds_ratio_near_the_truth(size):
    """Uncorrected, pairs give 1.2; corrected as for two levels, 0.6."""
    rng, shape = np.random.default_rng(0), (100, 240)
    stratum, arm = (np.broadcast_to(own, shape) for own in (np.arange(240) // size, np.arange(240) % 2 == 1))
    latent = 0.8 * arm + np.take_along_axis(rng.normal(size=shape), stratum, 1) + rng.logistic(size=shape)
    values = np.searchsorted(np.linspace(-3, 3, 6), latent).astype(float)
    sample = Sample(values, np.zeros((100, 0, 240)), Strata(stratum, 240 // size), ~arm, arm, arm | True)
    found = compare_levels(sample, 7, True)
    assert found[VALUE].mean() == pytest.approx(0.8, abs=0.08)
    assert np.sqrt(found[VARIANCE]).mean() == pytest.approx(found[VALUE].std(), rel=0.2)
