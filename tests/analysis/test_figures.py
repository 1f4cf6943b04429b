"""Each analysis against R, or against its textbook formula."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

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
)
from tests.analysis.trials import binary, continuous
from tests.support.client import body

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/analyses.json").read_text())
MEASURES = ["difference", "risk_ratio", "odds_ratio"]
INDO_BY_SITE = [[(25, 87), (26, 207), (1, 12), (0, 1)], [(11, 77), (15, 206), (1, 10), (0, 2)]]
ARMS = ["control", "treatment"]
COVARIATES = [{"name": "sex", "levels": ["F", "M"]}, {"name": "age", "min": 18, "max": 110}]


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("cells", "case"),
    [([[case["control"]], [case["arm"]]], case) for case in REFERENCE["events_of_total"]]
    + [(INDO_BY_SITE, REFERENCE["indo_rct_pancreatitis"]["by_site"])],
)
def test_proportions_agree_with_r(cells, case, measure):
    found = binary(cells, measure=measure).overall.comparisons[0].analysis.model_dump()
    expected = figures(case[measure] | {"z": case["z"]})
    assert figures(found) == pytest.approx(expected, abs=1e-3)
    assert bool(found["reason"]) == (None in expected)


def cohort():
    """The design matrix, and a linear predictor."""
    rng = np.random.default_rng(2)
    arm, male, age = rng.random(120) < 0.6, rng.random(120) < 0.4, rng.uniform(20, 90, 120)
    x = np.column_stack([arm, male, age, np.ones(120)])
    return x, x @ [0.9, -0.8, 0.03, -1.8] + rng.logistic(size=120) * (1 + arm / 2)


def cohort_trial(unit, x, values, **changes):
    trial = plain_trial(unit, covariates=COVARIATES, strata=["sex"], **changes)
    rows = zip(x.tolist(), values.tolist(), strict=True)
    enter(
        trial,
        [
            Patient(ARMS[int(arm)], value, {"sex": "FM"[int(male)], "age": age})
            for (arm, male, age, _), value in rows
        ],
    )
    return trial


@pytest.mark.parametrize(("adjust", "columns"), [([], [0, 1, 3]), (["age"], [0, 1, 2, 3])])
def test_least_squares_has_an_hc3_variance(unit, adjust, columns):
    x, y = cohort()
    trial = cohort_trial(unit, x, y, outcome=CONTINUOUS, analysis={"adjust": adjust})
    assert figures(analysis(trial)) == pytest.approx(textbook.least_squares(x[:, columns], y))


@pytest.mark.parametrize("measure", MEASURES)
def test_logistic_regression_has_a_score_test_and_a_robust_standardized_estimate(unit, measure):
    x, y = cohort()
    trial = cohort_trial(
        unit, x, np.where(y > 0, "alive", "dead"), analysis={"adjust": ["age"], "measure": measure}
    )
    estimate = (
        textbook.odds_ratio(x, y > 0) if measure == "odds_ratio" else textbook.standardized(x, y > 0, measure)
    )
    assert figures(analysis(trial)) == pytest.approx([*estimate, textbook.score_z(x, y > 0)], rel=1e-5)


def test_an_adaptive_design_gets_the_more_cautious_of_two_regressions(unit):
    x, y = cohort()
    trial = cohort_trial(
        unit,
        x,
        np.where(y > 0, "alive", "dead"),
        design={"method": "interacting_urns"},
        analysis={"adjust": ["age"]},
    )
    own, usual = (textbook.standardized(x, y > 0, "difference", by_arm) for by_arm in (True, False))
    z = min(own[0] / (own[2] - own[0]) * textbook.Z_975, textbook.score_z(x, y > 0))
    expected = [own[0], min(own[1], usual[1]), max(own[2], usual[2]), z]
    assert figures(analysis(trial)) == pytest.approx(expected, rel=1e-5)


def test_matched_pairs_get_the_result_of_conditional_logistic_regression(unit):
    """With no covariate that varies, its estimate is the ratio of the discordant pairs and its test is McNemar's."""
    pairs = [(1, 0)] * 18 + [(0, 1)] * 6 + [(1, 1)] * 4 + [(0, 0)] * 3
    sites = [f"s{number}" for number in range(len(pairs))]
    plan = {"strata": ["site"], "adjust": ["age"], "measure": "odds_ratio", "event": "failure"}
    trial = plain_trial(unit, sites=sites, covariates=COVARIATES[1:], analysis=plan)
    cells = [
        (arm, dead, site)
        for site, pair in zip(sites, pairs, strict=True)
        for arm, dead in zip(ARMS[::-1], pair, strict=True)
    ]
    enter(trial, [one for arm, dead, site in cells for one in deaths(arm, dead, 1, site, age=50.0)])
    found = analysis(trial)
    assert "small strata" in found["method"]
    interval = 3 * np.exp(np.array([-1, 1]) * textbook.Z_975 * np.sqrt(1 / 18 + 1 / 6))
    assert figures(found) == pytest.approx([3, *interval, 12 / np.sqrt(24)], rel=1e-5)


def test_the_interaction_test_is_the_least_misfit_of_one_common_effect():
    rng = np.random.default_rng(3)
    cells = [[rng.normal(mean, 1, 12) for mean in means] for means in ([0, 1, 2], [0, 2, 4])]

    def misfit(effect):
        tests = [
            stats.ttest_ind(arm - effect, control, equal_var=False)
            for control, arm in zip(*cells, strict=True)
        ]
        return sum(stats.norm.isf(test.pvalue / 2) ** 2 for test in tests)

    found, least = continuous(cells).overall.comparisons[0].interaction, minimize_scalar(misfit).fun
    assert [found.chi2, found.df, found.p] == pytest.approx([least, 2, stats.chi2.sf(least, 2)], rel=1e-5)


@pytest.mark.parametrize(("measure", "differs"), [("difference", True), ("risk_ratio", False)])
def test_the_interaction_is_on_the_scale_of_the_measure(measure, differs):
    cells = [[(40, 400), (160, 400)], [(80, 400), (320, 400)]]
    found = binary(cells, measure=measure).overall.comparisons[0].interaction
    assert found.p < 1e-6 if differs else found.p > 0.99


def samples(rng, count, mean):
    """Their mean is exactly this, and their standard deviation nearly 1."""
    noise = rng.normal(size=count)
    return mean + (noise - noise.mean()) / noise.std()


def test_both_conditional_powers_and_the_result_after_a_stop(unit):
    """The stop is rpact's case of z = 1.5 and then 2.8, at thirds of an O'Brien-Fleming plan."""
    plan = {
        "sided": 1,
        "alpha": 0.025,
        "looks": [1 / 3, 2 / 3, 1],
        "planned_effect": 0.4,
        "statistic": "wald",
    }
    trial, rng = (
        plain_trial(unit, outcome=CONTINUOUS, sample_size=120, monitoring=plan),
        np.random.default_rng(4),
    )
    first_se, gap = np.sqrt(2 / 19), 1.5 * np.sqrt(2 / 19)
    enter(trial, measured("control", samples(rng, 20, 0)) + measured("treatment", samples(rng, 20, gap)))
    [found] = look(trial)
    powers = [
        stats.norm.sf(
            1.993, loc=1.5 / np.sqrt(3) + effect / first_se * np.sqrt(3) * 2 / 3, scale=np.sqrt(2 / 3)
        )
        for effect in (gap, 0.4)
    ]
    assert [found["conditional_power"], found["conditional_power_planned"]] == pytest.approx(powers, abs=1e-3)
    # Both arms move by the same amount, in opposite directions, which adds its square to each arm's variance.
    move = minimize_scalar(
        lambda move: ((gap + 2 * move) / np.sqrt(2 * (1 + move**2) / 39) - 2.8) ** 2,
        bounds=(0, 1),
        method="bounded",
    ).x
    enter(
        trial,
        measured("control", samples(rng, 20, -2 * move))
        + measured("treatment", samples(rng, 20, gap + 2 * move)),
    )
    [found] = look(trial, 2)
    assert (found["decision"], found["z"]) == ("efficacy", pytest.approx(2.8, abs=1e-3))
    adjusted, per_drift = found["adjusted"], found["se"] * np.sqrt(2 / 3)
    assert adjusted["p"] == pytest.approx(0.002607, abs=1e-5)
    drifts = np.array([adjusted["estimate"], *adjusted["ci"]]) / per_drift
    assert drifts == pytest.approx([3.426605, 1.023566, 5.828006], abs=1e-3)


def test_what_stands_beside_the_main_result(unit):
    trial = plain_trial(unit, monitoring={}, analysis={"event": "failure"})
    missing = [Patient("treatment", None)] * 9 + [Patient("control", None)]
    enter(trial, deaths("treatment", 4, 20) + deaths("control", 10, 20) + missing)
    body(trial.deviate("P1", "withdrawn"), 201)
    body(trial.deviate("P2", "treatment_received", arm="control"), 201)
    body(trial.deviate("P40", "ineligible"), 201)
    [found] = look(trial)
    beside = found["sensitivity"]
    tables = {"per_protocol": (2, 18, 10, 19), "best_case": (4, 29, 11, 21), "worst_case": (13, 29, 10, 21)}
    for name, table in tables.items():
        assert beside[name]["estimate"] == pytest.approx(table[0] / table[1] - table[2] / table[3])
        assert beside[name]["z"] == pytest.approx(textbook.mantel_haenszel_z([table]))
    for name, table in {"missing": (9, 29, 1, 21), "withdrawn": (1, 29, 0, 21)}.items():
        assert beside[name]["p"] == pytest.approx(2 * stats.norm.sf(textbook.mantel_haenszel_z([table])))
    assert (beside["missing"]["differ"], beside["withdrawn"]["differ"]) == (True, False)
    assert "9 of 29 on treatment have no outcome" in found["summary"]


@pytest.mark.parametrize("sizes", [(6, 23, 2), (7, 7, 7, 7, 7, 7), (5, 9, 11, 3)])
def test_a_standardized_rate_of_exactly_one_does_not_hide_an_effect(sizes):
    cells = [[(size, size) for size in sizes], [(size // 3, size) for size in sizes]]
    found = binary(cells, stratified=True, measure="odds_ratio").overall.comparisons[0].analysis
    assert found.estimate == 0
    assert found.z == pytest.approx(textbook.mantel_haenszel_z([(n // 3, n, n, n) for n in sizes]))
