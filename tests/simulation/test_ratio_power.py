"""Power for a hazard ratio and for a common odds ratio, against the textbook formulas and against simulation."""

from math import ceil, log

import pytest
from scipy.stats import norm

from app.simulation.planning import PowerRequest, power_of
from tests.simulation.studies import BY_SEX, near, run, trial_of
from tests.simulation.test_follow_up import EARLY, LEVELS, ONE_SIDED, STEERED, STEERING, survival_trial

ONCE = {"looks": [1], "sided": 1, "alpha": 0.025}
WANTED = (norm.ppf(0.975) + norm.ppf(0.8)) ** 2
CONTROL = {"probabilities": [0.5, 0.3, 0.2]}


def power(trial, **more):
    return power_of(PowerRequest.parse({"trial": trial} | more)).comparisons[0]


def times(ratio):
    return {"A": {"median": 12}, "B": {"hazard_ratio": ratio}}


@pytest.mark.parametrize(("ratio", "margin"), [(0.7, 0), (1, 1.3), (0.9, 1.3)])
def test_the_events_are_schoenfelds(ratio, margin):
    found = power(survival_trial(250, 500, monitoring=ONCE | {"margin": margin}), response=times(ratio))
    events = 4 * WANTED / log(ratio / (margin or 1)) ** 2
    assert (found.events, found.sample_size, found.finding) == (ceil(events), ceil(2 * events), "efficacy")


def test_the_patients_are_whiteheads():
    found = power(trial_of(outcome=LEVELS), response={"A": CONTROL, "B": {"odds_ratio": 2}})
    untied = 1 - sum(((chance + 1 / 3) / 2) ** 3 for chance in CONTROL["probabilities"])
    assert (found.sample_size, found.events) == (ceil(12 * WANTED / log(2) ** 2 / untied), None)


@pytest.mark.parametrize(
    ("trial", "given"),
    [
        (survival_trial(120, 200, monitoring=ONE_SIDED), {"response": times(0.6)}),
        (survival_trial(120, 160, monitoring=ONCE | {"margin": 1.5}), {"response": times(1)}),
        (
            survival_trial(150, 240, arms=["A", "B", "C"], **BY_SEX),
            {
                "response": {
                    "A": {"median": [5, 20]},
                    "B": {"hazard_ratio": [0.5, 0.7]},
                    "C": {"hazard_ratio": 1},
                }
            },
        ),
        (
            survival_trial(120, 160, STEERED, secondary_outcomes=[EARLY]),
            {"response": times(0.65), "steering": STEERING},
        ),
        (trial_of(outcome=LEVELS, sample_size=150), {"response": {"A": CONTROL, "B": {"odds_ratio": 2}}}),
        (
            trial_of(outcome=LEVELS | {"better": "lower"}, sample_size=150, monitoring=ONCE | {"margin": 2}),
            {"response": {"A": CONTROL, "B": CONTROL}},
        ),
        (
            trial_of(outcome=LEVELS, sample_size=150),
            {"response": {"A": CONTROL, "B": {"probabilities": [0.25, 0.55, 0.2]}}},
        ),
    ],
)
def test_the_formula_is_near_the_simulated_power(trial, given):
    simulated = run(trial, **given, replications=1500).rejections[0].rate
    assert near(simulated, power(trial, **given).power)


@pytest.mark.parametrize(
    ("trial", "response", "reason"),
    [
        (survival_trial(20, 40), {"A": {"median": 5}, "B": {"median": 9, "shape": 2}}, "No one hazard ratio"),
        (survival_trial(20, 40), times(1), "no effect"),
        (survival_trial(20, 40, monitoring=ONCE), times(1.5), "no effect"),
        (
            trial_of(outcome=LEVELS),
            {"A": {"probabilities": [0, 1, 0]}, "B": {"odds_ratio": 2}},
            "do not vary",
        ),
    ],
)
def test_a_size_that_does_not_exist_has_its_reason(trial, response, reason):
    found = power(trial, response=response)
    assert (found.sample_size, found.events) == (None, None)
    assert reason in found.reason
