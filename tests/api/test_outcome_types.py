"""Times to an event, ordered levels and secondary outcomes, from the site's request to the board's look."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import CensoredData, ecdf, logrank, norm

from tests.methods.support import REFERENCE
from tests.support.client import body, definition, refusal

SURVIVAL = {"type": "time_to_event", "better": "longer", "events": 30}
PLAIN = {"design": {"method": "complete"}, "strata": []}
BLEED = {"name": "bleed", "type": "binary", "success": "no", "failure": "yes", "safety": True}
RESPONSE = {"name": "response", "type": "binary"}


def overall(trial, **query):
    return body(trial.board.get("/statistics", **query))["overall"]


def analysis(trial, **query):
    return overall(trial, **query)["comparisons"][0]["analysis"]


def followed(unit, count=60, **changes):
    """Whole days, so that many times are tied."""
    trial, rng = unit.trial(**{"outcome": SURVIVAL, **PLAIN} | changes), np.random.default_rng(3)
    arm, male, age = np.arange(count) % 2, rng.integers(2, size=count), rng.integers(30, 90, count)
    time = np.ceil(rng.exponential(9 * np.exp(0.6 * arm + 0.7 * male - (age - 60) / 40)))
    event = rng.random(count) < 0.75
    for at in range(count):
        trial.manual(f"P{at}", ["control", "treatment"][arm[at]], sex="FM"[male[at]], age=int(age[at]))
        trial.record(f"P{at}", {"time": time[at], "event": bool(event[at])})
    return trial, arm, male, age, time, event


def fitted(loss, size):
    """The first parameter and its standard error, by a general optimizer and differences of the loss."""
    best, steps = minimize(loss, np.zeros(size), method="BFGS", tol=1e-10).x, 1e-3 * np.eye(size)
    curve = [
        [sum(a * b * loss(best + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in steps]
        for v in steps
    ]
    return best[0], np.sqrt(np.linalg.inv(np.array(curve) / 4e-6)[0, 0])


def assert_ratio(found, value, se):
    expected = np.exp(value + se * norm.ppf([0.5, 0.025, 0.975]))
    assert [found["estimate"], *found["ci"]] == pytest.approx(expected, rel=1e-4)


def efron_loss(columns, stratum, time, event):
    def loss(slopes):
        risk, total = np.exp(slopes @ columns), 0
        for own, moment in set(zip(stratum[event], time[event], strict=True)):
            tied, at_risk = (stratum == own) & event & (time == moment), (stratum == own) & (time >= moment)
            gone = np.arange(tied.sum()) / tied.sum() * risk[tied].sum()
            total += np.log(risk[at_risk].sum() - gone).sum() - np.log(risk[tied]).sum()
        return total

    return loss


def test_the_log_rank_test_the_hazard_ratio_and_the_medians(unit):
    trial, arm, _, _, time, event = followed(unit, monitoring={"looks": [1.0]})
    samples = [CensoredData.right_censored(time[arm == own], ~event[arm == own]) for own in (1, 0)]
    found = overall(trial)
    result = found["comparisons"][0]["analysis"]
    assert (result["measure"], result["favours"]) == ("hazard_ratio", "treatment")
    assert result["z"] == pytest.approx(logrank(*samples).statistic)
    assert result["events"] == {"arm": event[arm == 1].sum(), "control": event[arm == 0].sum()}
    assert_ratio(result, *fitted(efron_loss(arm[None], 0 * arm, time, event), 1))
    curves = [ecdf(sample).sf for sample in samples[::-1]]
    assert [one["median"] for one in found["arms"]] == [c.quantiles[c.probabilities < 0.5][0] for c in curves]
    look = trial.look(1, reason="more events than planned")
    assert (look["information"], look["final"]) == (event.sum() / 30, True)
    assert look["comparisons"][0]["benefit_z"] == -result["z"]
    trial.assert_verifies()


def test_cox_regression_within_strata(unit):
    trial, arm, male, age, time, event = followed(unit, analysis={"strata": ["sex"], "adjust": ["age"]})
    assert_ratio(analysis(trial), *fitted(efron_loss(np.array([arm, (age - 60) / 10]), male, time, event), 2))


def test_non_inferiority_is_tested_on_the_hazard_ratio(unit):
    plan = {"looks": [1.0], "sided": 1, "alpha": 0.025, "margin": 1.3}
    trial, arm, _, _, time, event = followed(unit, monitoring=plan)
    value, se = fitted(efron_loss(arm[None], 0 * arm, time, event), 1)
    [found] = trial.look(1, reason="more events than planned")["comparisons"]
    assert (found["benefit_z"], found["decision"]) == (
        pytest.approx((np.log(1.3) - value) / se, rel=1e-4),
        "efficacy",
    )


def test_an_arm_without_events_still_has_a_test_and_a_limit(unit):
    trial = unit.trial(outcome=SURVIVAL, **PLAIN)
    for at in range(20):
        trial.manual(f"P{at}", ["control", "treatment"][at % 2])
        trial.record(f"P{at}", {"time": 100 if at % 2 else at + 1, "event": not at % 2})
    found = analysis(trial)
    assert (found["estimate"], found["ci"][0], found["favours"]) == (0, 0, "treatment")
    assert found["z"] < -3
    assert 0 < found["ci"][1] < 1


def test_follow_up_lengthens_freely_and_changes_otherwise_only_with_a_reason(unit):
    trial = unit.trial(outcome=SURVIVAL, **PLAIN)
    trial.enroll("P1")
    alive, later, dead = (
        {"time": time, "event": event} for time, event in ((30, False), (90, False), (90, True))
    )
    trial.record("P1", alive)
    assert body(trial.report("P1", later))["value"] == later
    before = trial.stored()
    assert "only lengthen" in refusal(trial.report("P1", alive), 409, "outcome-differs")
    for value in ({"time": -1, "event": True}, {"time": 95}, {"time": 95, "event": 1}, 95):
        assert "value" in refusal(trial.report("P1", value), 422)
    assert "primary" in refusal(trial.report("P1", dead, outcome="survival"), 422)
    assert trial.stored() == before
    body(trial.report("P1", dead))
    refusal(trial.report("P1", {"time": 120, "event": False}), 409)
    trial.correct("P1", alive, dead)
    [participant] = trial.site.everything("/participants")
    assert (participant["outcome"], participant["first_outcome"]) == (alive, alive)
    extended = trial.auditor.everything("/audit", type="follow_up_extended")
    assert [(event["data"], event["sealed"]) for event in extended] == [({"site": None}, None)] * 2
    trial.assert_verifies()


def test_the_streptomycin_trial_gives_the_values_of_r(unit):
    expected = json.loads((REFERENCE / "analyses.json").read_text())["streptomycin_1948_worst_to_best"]
    levels = list("123456")
    trial = unit.trial(outcome={"type": "ordinal", "levels": levels, "better": "higher"}, **PLAIN)
    for arm, counts in (("control", expected["control"]), ("treatment", expected["arm"])):
        for at, level in enumerate(np.repeat(levels, counts).tolist()):
            trial.manual(f"{arm}{at}", arm)
            trial.record(f"{arm}{at}", level)
    found = overall(trial)
    result = found["comparisons"][0]["analysis"]
    assert [result["z"], result["estimate"], *result["ci"]] == pytest.approx(
        [expected["z"], expected["estimate"], *expected["ci"]], abs=1e-3
    )
    assert list(found["arms"][0]["levels"].values()) == expected["control"]
    assert "'1', '2'" in refusal(trial.report("control0", "7"), 422)


def test_proportional_odds_regression_within_strata(unit):
    outcome = {"type": "ordinal", "levels": ["a", "b", "never seen", "c"], "better": "lower"}
    trial = unit.trial(outcome=outcome, **PLAIN, analysis={"strata": ["sex"], "adjust": ["age"]})
    rng = np.random.default_rng(1)
    arm, male, age = np.arange(80) % 2, rng.integers(2, size=80), rng.integers(30, 90, 80)
    columns = np.array([arm, male, (age - 60) / 10])
    level = np.digitize([1, -1, 0.4] @ columns + rng.logistic(size=80), [-0.7, 0.8])
    for at in range(80):
        trial.manual(f"P{at}", ["control", "treatment"][arm[at]], sex="FM"[male[at]], age=int(age[at]))
        trial.record(f"P{at}", "abc"[level[at]])

    def loss(parameters):
        cuts = np.array([-np.inf, parameters[3], parameters[3] + np.exp(parameters[4]), np.inf])
        predictor = parameters[:3] @ columns
        return -np.log(expit(cuts[level + 1] - predictor) - expit(cuts[level] - predictor)).sum()

    assert_ratio(analysis(trial), *fitted(loss, 5))
    assert analysis(trial)["favours"] == "control"


def test_a_safety_outcome_is_also_counted_by_the_treatment_received(unit):
    trial = unit.trial(**PLAIN, secondary_outcomes=[BLEED | {"analysis": {"event": "failure"}}])
    for at in range(10):
        trial.manual(f"P{at}", ["control", "treatment"][at % 2])
        body(trial.report(f"P{at}", "yes" if at in (0, 1, 3) else "no", outcome="bleed"), 201)
    body(trial.deviate("P0", "treatment_received", arm="treatment"), 201)
    found = body(trial.board.get("/statistics", outcome="bleed"))
    assert "spends no alpha" in found["note"]
    assigned, received = (
        found[part]["comparisons"][0]["analysis"] for part in ("overall", "by_treatment_received")
    )
    assert (assigned["events"], assigned["patients"]) == ({"arm": 2, "control": 1}, {"arm": 5, "control": 5})
    assert (received["events"], received["patients"]) == ({"arm": 3, "control": 0}, {"arm": 6, "control": 4})
    assert body(trial.board.get("/statistics"))["outcomes"] == 0
    body(trial.report("P0", None, outcome="bleed", previous="yes", reason="another patient's chart"))
    assert [one["secondary_outcomes"] for one in trial.site.everything("/participants")[:2]] == [
        {"bleed": None},
        {"bleed": "yes"},
    ]
    assert "secondary_outcomes" not in trial.pharmacy.everything("/participants")[0]
    trial.assert_verifies()


def test_an_early_outcome_steers_the_urn_while_survival_is_monitored(unit):
    design = {"method": "randomized_play_the_winner", "adapts_on": "response"}
    keys = {"outcome": SURVIVAL, "secondary_outcomes": [BLEED, RESPONSE], "monitoring": {"min_outcomes": 1}}
    trial = unit.trial(**PLAIN | keys | {"design": design})
    for at in range(10):
        trial.manual(f"P{at}", ["control", "treatment"][at % 2])
        trial.record(f"P{at}", {"time": 10 + at, "event": True})
        body(trial.report(f"P{at}", "no", outcome="bleed"), 201)
        body(trial.report(f"P{at}", ["failure", "success"][at % 2], outcome="response"), 201)

    def balls():
        return [arm["urn"]["balls"] for arm in trial.state()[0]["arms"]]

    assert balls() == [1, 11]
    trial.correct("P0", {"time": 5, "event": True}, {"time": 10, "event": True})
    body(trial.report("P1", "failure", outcome="response", previous="success", reason="misread"))
    assert balls() == [2, 10]
    trial.enroll("next")
    assert trial.look(1)["comparisons"][0]["analysis"]["measure"] == "hazard_ratio"
    trial.assert_verifies()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"outcome": SURVIVAL}, "outcome: interacting_urns needs a binary outcome; name a secondary outcome"),
        ({"design": {"method": "dbcd", "target": "best", "adapts_on": "x"}}, "design.adapts_on: 'x' is not"),
        (
            {
                "secondary_outcomes": [SURVIVAL | {"name": "x"}],
                "design": {"method": "thompson", "adapts_on": "x"},
            },
            "design.adapts_on: thompson needs a binary outcome",
        ),
        ({"secondary_outcomes": [{"type": "binary"}]}, "secondary_outcomes.0.name: is required"),
        ({"secondary_outcomes": [RESPONSE | {"name": "Primary"}]}, "secondary_outcomes"),
        ({"secondary_outcomes": [RESPONSE | {"name": f"o{at}"} for at in range(21)]}, "at most 20"),
        (
            {"secondary_outcomes": [RESPONSE | {"analysis": {"measure": "hazard_ratio"}}]},
            "secondary_outcomes.0.analysis.measure",
        ),
        (PLAIN | {"outcome": SURVIVAL | {"events": None}, "monitoring": {}}, "outcome.events: is required"),
        (PLAIN | {"outcome": SURVIVAL, "monitoring": {"sided": 1, "margin": 0.1}}, "must be above 1"),
        (PLAIN | {"outcome": SURVIVAL, "monitoring": {"statistic": "wald"}}, "use analysis"),
    ],
)
def test_a_definition_that_cannot_work_is_refused(unit, changes, words):
    assert words in refusal(unit.caller("admin").post("/trials", definition(**changes)), 422)
