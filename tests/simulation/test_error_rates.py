"""The default statistics keep their level where the Wald test does not, and planning agrees with simulation."""

from math import log

import pytest

from app.simulation.calibration import CalibrationOptions, calibrate
from app.simulation.planning import PowerRequest, power_of
from scripts.error_rates import urns
from tests.simulation.studies import BY_SEX, SEX, near, run, trial_of

CARA = {"method": "cara", "target": "urn", "burn_in": 10, "min_probability": 0.1}
ONE_LOOK = {"looks": [1]}
RATIO_MARGIN = {
    "analysis": {"measure": "risk_ratio"},
    "monitoring": {"sided": 1, "alpha": 0.025, "margin": 0.8},
}


def rejections(trial, control, new=None, replications=2500):
    response = dict(zip(trial.arm_names, (control, new or control), strict=True))
    return run(trial, response=response, replications=replications).rejection_rate


def by_sex(female, male):
    intercept = log(female / (1 - female))
    return {"intercept": intercept, "slopes": {"sex": {"M": log(male / (1 - male)) - intercept}}}


def test_a_covariate_that_steers_the_allocation_fools_only_the_wald_test():
    def found(**plan):
        design = CARA | {"model": "regression"}
        trial = trial_of(design, covariates=[SEX], sample_size=400, monitoring=ONE_LOOK | plan)
        return rejections(trial, by_sex(0.75, 0.35), by_sex(0.9, 0.2), 200).mean

    assert 0 < found() < 0.08
    assert found(statistic="wald") > 0.5


def test_caution_costs_an_adaptive_trial_with_many_small_strata_little_power():
    """A separate simulation gives the Cochran-Mantel-Haenszel test 88% here, and the Wald test 73%."""
    sites = {"sites": [f"site {number}" for number in range(40)], "strata": ["site"]}
    trial = trial_of({"method": "dbcd", "target": "rsihr"}, sample_size=600, **sites)
    assert near(rejections(trial, 0.92, 0.975, 1000), 0.88)


@pytest.mark.parametrize("size", [400, 4000])
def test_opposite_effects_in_two_strata_are_no_finding(size):
    trial = trial_of(CARA, sample_size=size, monitoring=ONE_LOOK, **BY_SEX)
    assert 0 < rejections(trial, [0.75, 0.35], [0.9, 0.2], 500).mean < 0.06


def test_a_small_trial_keeps_its_level():
    default, wald = (
        rejections(trial_of("permuted_blocks", sample_size=30, monitoring=plan), 0.5).mean
        for plan in ({}, {"statistic": "wald"})
    )
    assert default < 0.06 < wald


def test_stratified_blocks_use_their_whole_level_and_gain_power():
    trial = trial_of("permuted_blocks", sample_size=200, monitoring=ONE_LOOK, **BY_SEX)
    assert near(rejections(trial, [0.8, 0.2]), 0.05)
    assert near(rejections(trial, [0.8, 0.2], [0.95, 0.35]), 0.77, 0.007)


@pytest.mark.parametrize(("other", "rate"), [("wald", 0.3), ("score", 0.9)])
def test_within_strata_the_arcsine_statistic_holds_where_another_fails(other, rate):
    default, chosen = (
        rejections(urns("similarity", ONE_LOOK | plan), rate).mean for plan in ({}, {"statistic": other})
    )
    assert default < 0.065 < chosen


def planned(trial, control, new):
    return power_of(PowerRequest.parse({"trial": trial.document(), "response": {"A": control, "B": new}}))


@pytest.mark.parametrize(
    ("design", "changes", "control", "new"),
    [
        ("permuted_blocks", BY_SEX, [0.7, 0.3], [0.8, 0.4]),
        ("permuted_blocks", RATIO_MARGIN, 0.6, 0.6),
        ({"method": "dbcd", "target": "rsihr", "burn_in": 10}, {}, 0.3, 0.4),
    ],
)
def test_planned_power_is_the_simulated_power(design, changes, control, new):
    trial = trial_of(design, **{"sample_size": 500, "monitoring": {}} | changes)
    assert near(rejections(trial, control, new, 1500), planned(trial, control, new).comparisons[0].power)


def test_planned_power_says_when_it_ignores_covariates():
    assert "sex" in planned(trial_of("minimization", covariates=[SEX]), 0.3, 0.5).notes[0]
    assert planned(trial_of("permuted_blocks", **BY_SEX), 0.3, 0.5).notes == []


@pytest.mark.parametrize(
    ("changes", "new"),
    [(RATIO_MARGIN, 0.4), ({"design": "minimization", "covariates": [SEX], "monitoring": {}}, 0.5)],
)
def test_calibration_counts_the_findings_that_simulation_does(changes, new):
    trial = trial_of(sample_size=60, **changes)
    result = calibrate(trial, CalibrationOptions(replications=1000, lowest=0.5, highest=0.5))
    assert result.errors[0].before.mean == pytest.approx(rejections(trial, 0.5, new, 1000).mean)
