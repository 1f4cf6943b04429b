import pytest
from scipy.stats import beta, norm, t

from app.common.errors import InvalidInput
from app.simulation.calibration import CalibrationOptions, calibrate, calibration_seconds
from scripts.error_rates import calibrated, urns
from tests.simulation.studies import BY_SEX, SCORE, near, run, trial_of


def calibration(trial, **options):
    return calibrate(trial, CalibrationOptions.parse(options))


def test_fresh_trials_off_the_grid_keep_the_error_rate():
    trial = urns("similarity", {"min_outcomes": 3, "looks": [0.5, 1], "statistic": "wald"}, strata=3, size=90)
    result = calibration(trial, replications=5000, lowest=0.2, highest=0.5)
    assert max(error.before.mean for error in result.errors) > 0.07
    for rate in (0.213, 0.338, 0.462):
        response = {"control": rate, "new": rate}
        found = run(calibrated(trial, result.nominal_alpha), response=response, seed=9, replications=5000)
        assert 0.02 < found.rejection_rate.mean <= 0.05 + 2 * found.rejection_rate.se


@pytest.mark.parametrize("plan", [{"scope": "strata"}, {"sided": 1, "margin": 0.125}])
def test_unstopped_trials_give_the_error_of_stopped_ones_and_the_level_is_the_largest(plan):
    plan = {"spending": "pocock", "min_outcomes": 2, "statistic": "wald", "harm": None} | plan
    trial = trial_of(
        {"method": "dbcd", "target": "urn"}, arms=list("ABC"), **BY_SEX, sample_size=60, monitoring=plan
    )
    setting = {"replications": 1000, "delay": {"mean": 2}, "missing": 0.2}
    result = calibration(trial, lowest=0.5, highest=0.5, **setting)
    response = {"A": 0.5} | dict.fromkeys("BC", 0.5 - plan.get("margin", 0))
    before, after, higher = (
        run(calibrated(trial, level), response=response, **setting).rejection_rate
        for level in (0.05, result.nominal_alpha, result.nominal_alpha * 1.01)
    )
    [error] = result.errors
    assert (error.before.mean, error.after.mean, error.after.se) == pytest.approx(
        (before.mean, after.mean, after.se)
    )
    holds, fails = (beta.ppf(0.95, 1000 * rate.mean + 1, 1000 * (1 - rate.mean)) for rate in (after, higher))
    assert holds <= 0.05 < fails


def test_a_small_normal_trial_is_calibrated_to_the_t_test():
    design, plan = {"method": "permuted_blocks", "block_sizes": [2]}, {"looks": [1], "statistic": "wald"}
    trial = trial_of(design, outcome=SCORE, sample_size=12, monitoring=plan)
    result = calibration(trial, replications=100_000)
    [error], [critical] = result.errors, result.critical_values
    assert near(error.before, 2 * t.sf(norm.isf(0.025), 10))
    assert near(error.after, 2 * t.sf(critical.after, 10))
    assert critical.after == pytest.approx(t.isf(0.025, 10), abs=0.05)
    without_plan = calibration(trial_of(design, outcome=SCORE, sample_size=12))
    assert "one two-sided test at 5%" in without_plan.notes[0]
    assert without_plan.nominal_alpha > 0.045


def test_futility_and_an_earlier_calibration_change_nothing():
    plain, other = (
        calibration(trial_of(monitoring={"sided": 1} | plan), replications=500, lowest=0.4, highest=0.5)
        for plan in ({}, {"nominal_alpha": 0.001, "futility": {"beta": 0.2}})
    )
    assert (plain.nominal_alpha, plain.errors) == (other.nominal_alpha, other.errors)
    assert [error.rate for error in plain.errors] == [0.4, 0.425, 0.45, 0.475, 0.5]


def test_a_test_that_no_level_can_mend_is_refused():
    with pytest.raises(InvalidInput, match="min_outcomes"):
        calibration(
            trial_of(
                outcome=SCORE,
                **BY_SEX,
                sample_size=9,
                arms=["A", "B"],
                monitoring={"min_outcomes": 0, "alpha": 0.002, "scope": "strata", "statistic": "wald"},
            )
        )


@pytest.mark.parametrize(
    ("plan", "options", "field"),
    [
        ({}, {"lowest": 0.6, "highest": 0.4}, "lowest"),
        ({}, {"highest": 1.5}, "highest"),
        ({}, {"sd": 2}, "sd"),
        ({}, {"covariates": {"age": [1]}}, "covariates.age"),
        ({"alpha": 0.001}, {"replications": 1000}, "replications"),
        ({"sided": 1, "margin": 0.3}, {"highest": 0.2}, "highest"),
    ],
)
def test_bad_options_are_named_before_any_work(plan, options, field):
    with pytest.raises(InvalidInput) as refused:
        calibration_seconds(trial_of(monitoring=plan), CalibrationOptions.parse(options))
    assert refused.value.faults[0].field == field
