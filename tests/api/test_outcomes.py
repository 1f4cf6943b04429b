from math import sqrt

import pytest

from tests.support.client import body, refusal


def test_outcomes_arrive_late_in_any_order_and_once(unit):
    trial = unit.trial()
    for participant in ("P1", "P2", "P3"):
        trial.enroll(participant)
    trial.record("p3", " ALIVE ")
    trial.become("closed")
    trial.record("P1", "dead")
    before = trial.stored()
    assert body(trial.report("P3", "alive"))["value"] == "alive"
    refusal(trial.report("P3", "dead"), 409, "outcome-differs")
    refusal(trial.report("P4", "dead"), 404)
    assert trial.stored() == before
    assert [row["outcome"] for row in trial.site.everything("/participants")] == ["dead", None, "alive"]
    assert all("outcome" not in row for row in trial.pharmacy.everything("/participants"))
    trial.become("locked")
    refusal(trial.report("P2", "dead"), 409, "trial-locked")


@pytest.mark.parametrize("value", [1, True, "1", "yes", [], {}])
def test_only_declared_labels_are_outcomes(unit, value):
    trial = unit.trial()
    trial.enroll("P1")
    assert "'alive', 'dead'" in refusal(trial.report("P1", value), 422)


def test_continuous_outcomes_keep_to_their_range(unit):
    trial = unit.trial(
        outcome={"type": "continuous", "better": "lower", "min": 0, "max": 40}, design={"method": "complete"}
    )
    trial.enroll("P1")
    for value in (40.5, "3", True):
        assert "0 to 40" in refusal(trial.report("P1", value), 422)
    assert trial.record("P1", 0)["value"] == 0
    assert body(trial.report("P1", 0.0))["value"] == 0


def test_the_state_holds_counts_and_urns(unit):
    trial = unit.trial()
    arm = trial.enroll("P1", sex="M")["arm"]
    trial.record("P1", "alive")
    women, men = body(trial.statistician.get("/state"))["strata"]
    cell = next(cell for cell in men["arms"] if cell["arm"] == arm)
    assert (men["stratum"], cell["assigned"], cell["outcomes"]) == ({"sex": "M"}, 1, 1)
    assert (cell["urn"], cell["estimate"]) == ({"white": 2, "red": 1}, pytest.approx(2 / 3))
    borrowed = next(cell for cell in women["arms"] if cell["arm"] == arm)
    assert borrowed["urn"] == pytest.approx({"white": 1 + 10 / 11, "red": 1})


@pytest.mark.parametrize("arms", [["control", "treatment"], ["treatment", "control"]])
def test_fewer_deaths_favour_treatment_whichever_arm_is_first(unit, arms):
    # The burn-in fills both arms to 50 before any outcome steers.
    trial = unit.trial(arms=arms, strata=[], design={"method": "interacting_urns", "burn_in": 50})
    deaths = {"treatment": 5, "control": 15}
    for number in range(100):
        arm = trial.enroll(f"P{number}")["arm"]
        deaths[arm] -= 1
        trial.record(f"P{number}", "dead" if deaths[arm] >= 0 else "alive")
    (comparison,) = body(trial.board.get("/statistics"))["overall"]["comparisons"]
    assert comparison["favours"] == "treatment"
    assert "favours treatment" in comparison["summary"]
    sign = 1 if arms[0] == "control" else -1
    assert comparison["z"] == pytest.approx(sign * 0.2 / sqrt((0.1 * 0.9 + 0.3 * 0.7) / 50))
    trial.enroll("next")
    (event,) = trial.events(participant="next")
    assert event["sealed"]["probabilities"]["treatment"] == pytest.approx((52 / 6) / (52 / 6 + 52 / 16))


def test_a_statistic_that_does_not_exist_says_why(unit):
    statistics = body(unit.trial().board.get("/statistics", control="Treatment"))
    (comparison,) = statistics["overall"]["comparisons"]
    assert (comparison["control"], comparison["z"]) == ("treatment", None)
    assert comparison["reason"]
    assert statistics["overall"]["estimator"] == "stratified"
