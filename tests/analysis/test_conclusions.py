"""Trials on which Wald figures, or the wrong patients, would tell a board the wrong thing."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import stats

from tests.analysis import textbook
from tests.analysis.entered import (
    CONTINUOUS,
    Patient,
    analysis,
    deaths,
    enter,
    figures,
    look,
    measured,
    plain_trial,
    statistics,
)
from tests.support.client import body

THREE = ["control", "treatment", "third"]
SEX = {"covariates": [{"name": "sex", "levels": ["F", "M"]}], "strata": ["sex"]}
NON_INFERIORITY = {"sided": 1, "alpha": 0.025, "margin": 0.1}


def close(trial, arm, stratum=None):
    body(trial.try_close(arm, stratum), 201)


def test_an_allocation_steered_by_a_covariate_does_not_pass_for_an_effect(unit):
    design = {"method": "cara", "model": "regression", "target": "urn", "burn_in": 10, "min_probability": 0.1}
    trial = unit.trial(**SEX | {"strata": []}, design=design, sample_size=200, monitoring={})
    women = deaths("control", 5, 20, sex="F") + deaths("treatment", 8, 80, sex="F")
    enter(trial, women + deaths("control", 52, 80, sex="M") + deaths("treatment", 16, 20, sex="M"))
    [found] = look(trial)
    assert found["difference"] / found["se"] > 4
    assert found["decision"] == "no_difference"
    assert [found["benefit_z"], found["analysis"]["estimate"]] == pytest.approx([0, 0], abs=1e-6)
    assert "regression" in found["analysis"]["method"]


@pytest.mark.parametrize("statistic", ["analysis", "wald"])
def test_a_closed_arm_is_not_compared_with_later_controls(unit, statistic):
    trial = plain_trial(unit, arms=THREE, sample_size=900, monitoring={"statistic": statistic})
    enter(trial, deaths("control", 15, 100) + deaths("treatment", 15, 100) + deaths("third", 18, 100))
    close(trial, "third")
    enter(trial, deaths("control", 110, 300) + deaths("treatment", 110, 300))
    going, closed = look(trial)
    assert (closed["decision"], closed["outcomes"]) == ("no_difference", {"arm": 100, "control": 100})
    assert closed["difference"] == closed["analysis"]["estimate"] == pytest.approx(-0.03)
    assert closed["analysis"]["z"] == pytest.approx(textbook.mantel_haenszel_z([(82, 100, 85, 100)]))
    assert going["outcomes"] == {"arm": 400, "control": 400}
    control, treatment = statistics(trial, control="third")["overall"]["comparisons"]
    for found in (control, treatment):
        assert found["difference"] == found["analysis"]["estimate"] == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("plan", "size", "on_arm", "on_control", "decision"),
    [
        ({}, 120, (20, 20), (0, 20), "harm"),
        (NON_INFERIORITY, 300, (30, 50), (5, 50), "harm"),
        (NON_INFERIORITY | {"looks": [1]}, 200, (5, 100), (0, 100), "harm"),
        (NON_INFERIORITY | {"looks": [1]}, 200, (0, 100), (0, 100), "efficacy"),
    ],
)
def test_lopsided_results_get_the_right_decision(unit, plan, size, on_arm, on_control, decision):
    trial = plain_trial(unit, sample_size=size, monitoring=plan)
    enter(trial, deaths("treatment", *on_arm) + deaths("control", *on_control))
    assert look(trial)[0]["decision"] == decision


def test_a_small_stratum_has_an_honest_interval(unit):
    trial = plain_trial(unit, **SEX)
    enter(trial, deaths("treatment", 6, 12, sex="F") + deaths("control", 3, 3, sex="F"))
    [found] = statistics(trial)["strata"][0]["comparisons"]
    assert found["analysis"]["ci"] == pytest.approx([-0.15, 0.7527], abs=1e-4)


def test_a_few_measurements_get_welchs_test(unit):
    trial, arm, control = plain_trial(unit, outcome=CONTINUOUS), [5, 6, 7, 8, 9], [1, 2, 3, 4, 5.5]
    enter(trial, measured("treatment", arm) + measured("control", control))
    found, welch = analysis(trial), stats.ttest_ind(arm, control, equal_var=False)
    assert round(found["p"], 3) == 0.006
    assert [found["p"], *found["ci"]] == pytest.approx([welch.pvalue, *welch.confidence_interval()])


def test_a_closed_arm_does_not_cross_as_the_boundary_falls(unit):
    trial = plain_trial(unit, arms=THREE, sample_size=180, monitoring={})
    enter(trial, deaths("control", 14, 20) + deaths("treatment", 14, 20) + deaths("third", 5, 20))
    first = look(trial)[1]
    close(trial, "third")
    for number, decision in ((2, "continue"), (3, "no_difference")):
        enter(trial, deaths("control", 20, 30) + deaths("treatment", 20, 30))
        going, closed = look(trial, number)
        assert (closed["decision"], closed["conditional_power"]) == (decision, None)
        assert closed["critical_value"] == first["critical_value"]
    assert closed["benefit_z"] > going["critical_value"]
    trial.assert_verifies()


def test_a_late_entry_outcome_or_correction_counts_where_the_patient_was_assigned(unit):
    trial = plain_trial(unit, arms=THREE, monitoring={})
    enter(trial, [Patient("control", None), *deaths("control", 2, 6), *deaths("third", 1, 6)])
    before = datetime.now(UTC).isoformat()
    close(trial, "third")
    enter(trial, deaths("control", 5, 5))
    body(
        trial.statistician.post(
            "/participants",
            {"id": "late", "manual": {"arm": "third", "reason": "an outage", "assigned_at": before}},
        ),
        201,
    )
    trial.record("late", "dead")
    trial.record("P1", "dead")
    expected = pytest.approx(textbook.mantel_haenszel_z([(5, 7, 4, 7)]))
    assert analysis(trial, 1)["z"] == expected
    trial.correct("P14", "alive", "dead")
    assert analysis(trial, 1)["z"] == expected
    trial.correct("P2", "alive", "dead")
    assert look(trial)[1]["analysis"]["events"] == {"arm": 5, "control": 5}
    trial.assert_verifies()


def test_closures_by_stratum_and_of_the_control_start_periods(unit):
    trial = plain_trial(unit, arms=THREE, **SEX)

    def period(*dead):
        cells = [(arm, sex) for sex in "FM" for arm in THREE]
        enter(
            trial,
            [
                one
                for (arm, sex), n in zip(cells, dead, strict=True)
                if n is not None
                for one in deaths(arm, n, 6, sex=sex)
            ],
        )

    period(1, 2, 3, 2, 1, 4)
    close(trial, "third", {"sex": "F"})
    period(5, 3, None, 4, 4, 1)
    close(trial, "control", {"sex": "M"})
    period(2, 1, None, None, 5, 2)

    def expected(*pairs):
        return pytest.approx(-textbook.mantel_haenszel_z([(arm, 6, control, 6) for arm, control in pairs]))

    assert analysis(trial)["z"] == expected((2, 1), (1, 2), (3, 5), (4, 4), (1, 2))
    assert analysis(trial, 1)["z"] == expected((3, 1), (4, 2), (1, 4))
    assert analysis(trial, 1, control="treatment")["z"] == expected((3, 2), (4, 1), (1, 4), (2, 5))
    women, men = (stratum["comparisons"] for stratum in statistics(trial)["strata"])
    assert women[1]["analysis"]["z"] == expected((3, 1))
    assert men[1]["analysis"]["patients"] == {"arm": 12, "control": 12}


def test_simpsons_paradox_across_sites_of_which_one_was_added(unit):
    trial = plain_trial(unit, sites=["a", "b"], analysis={"strata": ["site"]}, monitoring={})
    enter(trial, deaths("treatment", 4, 20, "a") + deaths("control", 0, 5, "a"))
    look(trial)
    body(trial.admin.post("/sites", {"name": "c"}), 201)
    enter(trial, deaths("treatment", 5, 5, "c") + deaths("control", 16, 20, "c"))
    [found] = look(trial, 2)
    assert (found["difference"] > 0, found["favours"]) == (True, "control")
    assert found["benefit_z"] == pytest.approx(textbook.mantel_haenszel_z([(16, 20, 5, 5), (0, 5, 4, 20)]))
    trial.assert_verifies()


@pytest.mark.parametrize(("low", "high", "unit_size"), [(0, 1e15, 1), (-1e15, 1e15, 1e13), (0, 1, 1e-30)])
def test_a_covariate_counts_whatever_its_units_and_declared_range(unit, low, high, unit_size):
    rng = np.random.default_rng(1)
    arm, dose = np.arange(30) % 2, rng.uniform(1, 9, 30)
    values = arm + dose + rng.normal(size=30)
    covariates = [{"name": name, "min": low, "max": high} for name in ("dose", "twice", "constant")]
    trial = plain_trial(
        unit, outcome=CONTINUOUS, covariates=covariates, analysis={"adjust": ["dose", "twice", "constant"]}
    )
    enter(
        trial,
        [
            Patient(THREE[at], float(value), {"dose": own, "twice": 2 * own, "constant": unit_size})
            for at, value, own in zip(arm, values, (dose * unit_size).tolist(), strict=True)
        ],
    )
    expected = textbook.least_squares(np.column_stack([arm, dose, np.ones(30)]), values)
    assert figures(analysis(trial)) == pytest.approx(expected)


def test_under_separation_no_unadjusted_estimate_contradicts_the_test(unit):
    trial = plain_trial(unit, **SEX | {"strata": []}, analysis={"adjust": ["sex"]})
    women = deaths("treatment", 8, 30, sex="F") + deaths("control", 0, 10, sex="F")
    enter(trial, women + deaths("treatment", 10, 10, sex="M") + deaths("control", 22, 30, sex="M"))
    found = analysis(trial)
    assert found["z"] < -2
    assert found["favours"] == "control"
    assert (found["estimate"], found["ci"]) == (None, None)
    assert "separate the outcomes" in found["reason"]


def test_an_adjusted_analysis_of_no_patients_gives_a_reason(unit):
    assert "no outcomes" in analysis(unit.trial(analysis={"adjust": ["age"]}))["reason"]
