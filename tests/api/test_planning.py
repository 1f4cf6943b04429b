from math import asin, ceil, sqrt

import pytest
from scipy.stats import norm

from app.protocol.trial import Trial
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from tests.support.client import body, refusal

TRIAL = {
    "id": "planned",
    "arms": ["control", "treatment"],
    "outcome": {"type": "binary"},
    "sample_size": 200,
    "design": {"method": "complete"},
}
STRATA = {"covariates": [{"name": "risk", "levels": ["low", "high"]}], "strata": ["risk"]}
RATES = {"control": 0.3, "treatment": 0.5}


@pytest.fixture
def planner(unit):
    return unit.caller("statistician")


def powers(planner, response=RATES, more=None, **trial):
    request = {"trial": TRIAL | trial, "response": response} | (more or {})
    return body(planner.post("/power", request))["comparisons"]


def test_boundaries_show_an_infinite_bound_as_null(planner):
    found = body(planner.post("/boundaries", {"alpha": 0.025, "sided": 1, "looks": [0.05, 0.5, 1]}))
    assert set(found) == {"critical_values", "cumulative_alpha", "harm_bounds"}
    assert found["critical_values"] == pytest.approx([None, 2.962588, 1.9685956], abs=1e-4)  # rpact


def test_boundaries_with_futility(planner):
    plan = {"nominal_alpha": 0.025, "sided": 1, "looks": [0.5, 1], "futility": {"beta": 0.2}}
    found = body(planner.post("/boundaries", plan))
    figures = [*found["futility_bounds"], found["drift"], found["inflation_factor"]]
    assert figures == pytest.approx([0.559391, 2.878959, 1.055998], abs=1e-4)  # rpact


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ({"looks": [0.5, 0.5, 1]}, "must rise"),
        ({"looks": [0.5]}, "must end with 1"),
        ({"looks": [look / 21 for look in range(1, 22)]}, "20"),
        ({"spending": "power"}, "needs a number"),
        ({"parameter": 2}, "takes none"),
        ({"margin": 0.1}, "one-sided"),
        ({"futility": {"beta": 0.2}}, "one-sided"),
        ({"nominal_alpha": 0.06}, "at most alpha"),
        ({"sided": True}, "sided"),
    ],
)
def test_a_bad_plan_is_refused(planner, plan, cause):
    assert cause in str(refusal(planner.post("/boundaries", plan), 422))


@pytest.mark.parametrize(("statistic", "null_variance"), [("wald", 0.92), ("score", 0.96)])
def test_one_look_follows_the_fixed_sample_formula(planner, statistic, null_variance):
    [found] = powers(planner, monitoring={"looks": [1], "statistic": statistic})
    needed = norm.isf(0.025) * sqrt(null_variance)
    assert found["drift"] == pytest.approx(0.2 * sqrt(200 / null_variance))
    assert found["power"] == pytest.approx(norm.cdf((0.2 * sqrt(200) - needed) / sqrt(0.92)), abs=1e-6)
    assert found["sample_size"] == ceil(((needed + norm.ppf(0.8) * sqrt(0.92)) / 0.2) ** 2)


def test_a_worse_arm_has_power_for_harm(planner):
    outcome = {"type": "continuous", "better": "lower"}
    [found] = powers(planner, {"control": 5, "treatment": 6}, {"sd": 3, "power": 0.9}, outcome=outcome)
    assert (found["finding"], found["drift"]) == ("harm", pytest.approx(-sqrt(200) / 6))
    assert found["sample_size"] == ceil(36 * (norm.isf(0.025) + norm.ppf(0.9)) ** 2)


def test_power_agrees_with_a_simulation_of_an_adaptive_trial(planner):
    keys = {"design": {"method": "drop_the_loser"}, "sample_size": 600, "monitoring": {"looks": [0.5, 1]}}
    rates = {"control": 0.4, "treatment": 0.5}
    [found] = powers(planner, rates, **keys)
    assert found["drift"] == pytest.approx(0.1 * sqrt(600 / (5 / 11 * 6 / 11 * (11 / 5 + 11 / 6))))
    simulated = simulate(
        Trial.parse(TRIAL | keys), Scenario(replications=4000, response=rates)
    ).rejection_rate
    assert found["power"] == pytest.approx(simulated.mean, abs=3 * simulated.se)
    assert sum(found["crossing_probabilities"]) == pytest.approx(found["power"])


def test_each_stratum_has_its_own_power_or_a_reason(planner):
    response, more = {"control": 0.3, "treatment": [0.5, 0.3]}, {"stratum_probabilities": [0.25, 0.75]}
    low, high = powers(planner, response, more, **STRATA, monitoring={"scope": "strata"})
    angle = asin(sqrt(0.5)) - asin(sqrt(0.3))
    assert (low["stratum"], low["drift"]) == ({"risk": "low"}, pytest.approx(angle * sqrt(50)))
    assert (high["power"], high["sample_size"]) == (pytest.approx(0.0125, abs=1e-6), None)
    assert "no effect" in high["reason"]


@pytest.mark.parametrize(
    ("response", "cause"),
    [({"control": 0, "treatment": 1}, "do not vary"), ({"control": 0.5, "treatment": 0.5001}, "1,000,000")],
)
def test_an_absent_sample_size_has_a_reason(planner, response, cause):
    [found] = powers(planner, response)
    assert found["sample_size"] is None
    assert cause in found["reason"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"response": {"control": 0.3}}, "treatment"),
        ({"response": RATES | {"control": 30}}, "response.control"),
        ({"response": RATES | {"control": [0.1, 0.2]}}, "response.control"),
        ({"stratum_probabilities": [0.5]}, "sum to 1"),
        ({"sd": 2}, "continuous"),
    ],
)
def test_a_bad_power_request_is_refused(planner, changes, cause):
    assert cause in str(refusal(planner.post("/power", {"trial": TRIAL, "response": RATES} | changes), 422))
