import pytest

from app.methods.registry import METHODS
from app.protocol.calibration import AppliedCalibration, CalibrationRun, trial_warnings, with_level
from app.protocol.measured import SIZES, measurements
from scripts.default_plans import PAGE, RATES, default_trial, measure, parts
from scripts.paper_studies.page import filled
from tests.simulation.studies import AGE, BY_SEX, SCORE, SEX, trial_of

CARA = {"method": "cara", "model": "regression", "target": "urn"}
ONE_SIDED = {"sided": 1, "alpha": 0.025}
RATIO = {"analysis": {"measure": "risk_ratio"}}
UNEQUAL = {"arms": [{"name": "A", "ratio": 3}, {"name": "B", "ratio": 1}]}


def factors(count, levels=3):
    return [{"name": f"x{i}", "levels": [f"v{j}" for j in range(levels)]} for i in range(count)]


def said(design="permuted_blocks", **changes):
    return " ".join(trial_of(design, **{"sample_size": 300, "monitoring": {}} | changes).warnings())


def test_every_method_is_measured_and_the_page_shows_the_same_figures():
    cells = [(method, size, rate) for method in METHODS for size in SIZES for rate in RATES]
    assert [(row.method, row.size, row.rate) for row in measurements()] == cells, "run `make error-rates`"
    page = PAGE.read_text(encoding="utf-8")
    assert filled(page, parts(measurements())) == page


@pytest.mark.parametrize("method", ["thompson", "cara"])
def test_the_stored_figures_are_what_simulation_gives(method):
    assert measure(method, 60, 0.9) in measurements(), "run `make error-rates`"


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("method", METHODS)
def test_an_error_over_six_percent_is_quoted_and_no_other(method, size):
    worst = max(row.error for row in measurements() if (row.method, row.size) == (method, size))
    warnings = " ".join(default_trial(method, size).warnings())
    assert (f"{worst:.1%} of simulated trials" in warnings) == (worst > 0.06)
    assert ("not calibrated" in warnings) == (worst > 0.06 or METHODS[method].uses_outcomes)


@pytest.mark.parametrize(("size", "quoted"), [(20, 60), (120, 60), (150, 300), (5000, 300)])
def test_another_size_gets_the_nearest_figure(size, quoted):
    assert f"two arms, {quoted} patients" in said("thompson", sample_size=size, arms=["A", "B", "C"])


def test_the_figure_goes_with_a_calibration_and_not_with_a_typed_level():
    trial = with_level(default_trial("thompson", 300), 0.02)
    run = CalibrationRun(job="j", nominal_alpha=0.02, lowest=0.1, highest=0.9, replications=10_000)
    assert "of simulated trials" in str(trial_warnings(trial, None))
    assert "calibrated" not in str(trial_warnings(trial, AppliedCalibration(run, trial)))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        BY_SEX,
        UNEQUAL,
        {"monitoring": ONE_SIDED},
        {"monitoring": {"statistic": "score"}},
        {"monitoring": ONE_SIDED | {"margin": 0.5}} | RATIO,
        {"outcome": SCORE | {"min": 0, "max": 10}},
        {"design": "minimization", "covariates": factors(5)},
    ],
)
def test_a_safe_plan_adds_no_warning(changes):
    assert said(**changes) == said(**changes | {"monitoring": None})


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("The Wald statistic", {"monitoring": {"statistic": "wald"}}),
        ("The score statistic", {"monitoring": {"statistic": "score", "scope": "strata"}} | BY_SEX),
        ("than a two-sided 0.1.", {"monitoring": {"sided": 1}}),
        ("A margin of 0.1 accepts", {"monitoring": ONE_SIDED | {"margin": 0.1}} | RATIO),
        ("does not adjust", {"design": CARA, "covariates": [SEX], "monitoring": {"statistic": "score"}}),
        (
            "does not adjust",
            {"design": CARA, "covariates": [AGE], "strata": ["age"], "monitoring": {"statistic": "wald"}},
        ),
        ("is not adjusted for", {"design": "minimization", "covariates": factors(6, 20), "monitoring": None}),
        ("compared within strata", {"monitoring": {"scope": "strata"}} | BY_SEX),
        ("10 covariate terms", {"design": "minimization", "covariates": factors(5), "sample_size": 60}),
        ("small, unequal arms", {"monitoring": ONE_SIDED} | UNEQUAL),
    ],
)
def test_a_risky_choice_is_named(words, changes):
    assert words in said(**changes)


def test_an_adjustment_that_was_turned_off_is_not_questioned():
    assert "not adjusted" not in said("minimization", covariates=factors(6, 20), analysis={"adjust": []})
