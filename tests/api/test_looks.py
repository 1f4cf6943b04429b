from math import sqrt

import pytest
from scipy.stats import hypergeom, norm

from app.common.times import now, timestamp
from tests.support.client import body, refusal

PLAN = {"looks": [0.5, 1], "min_outcomes": 5}


def monitored(unit, **changes):
    return unit.trial(**{"sample_size": 40, "strata": [], "monitoring": PLAN} | changes)


def add(trial, first, deaths, size=10, site=None):
    """`size` participants on each arm, with these numbers of deaths."""
    for arm, dead in zip(("control", "treatment"), deaths, strict=True):
        for number in range(size):
            participant = trial.manual(f"{arm}-{first + number}", arm, site)["id"]
            trial.record(participant, "dead" if number < dead else "alive")


def test_a_look_tests_the_frozen_data_against_its_boundary_and_stops_nothing(unit):
    trial = monitored(unit)
    add(trial, 0, deaths=(9, 1))
    head = trial.verification()["head"]
    look = trial.look(1)
    (comparison,) = look["comparisons"]
    # O'Brien-Fleming spending, 2.5% on each side, at half the information.
    spent = 4 * norm.sf(norm.isf(0.0125) / sqrt(0.5))
    assert (comparison["alpha_spent"], comparison["critical_value"]) == pytest.approx(
        (spent, norm.isf(spent / 2))
    )
    assert comparison["z"] == pytest.approx(4 / hypergeom(20, 10, 10).std())
    assert (comparison["decision"], comparison["information"], look["head"]) == ("efficacy", 0.5, head)

    trial.correct("control-0", "alive", "dead")
    trial.record(trial.enroll("next")["id"], "dead")
    assert body(trial.try_look(1)) == body(trial.board.get("/looks/1")) == look
    assert trial.board.everything("/looks") == [look]
    (public,) = trial.auditor.everything("/audit", type="look_taken")
    assert set(public["data"]) == {"number", "final", "information", "planned_information"}
    assert "looks" in trial.verification()["checks"]
    trial.assert_verifies()


def test_looks_come_in_order_on_new_information_and_end_with_the_final_one(unit):
    trial = monitored(unit)
    refusal(trial.try_look(1), 409, "no-new-information")
    add(trial, 0, deaths=(3, 2), size=6)
    refusal(trial.try_look(2), 409, "look-number")
    assert refusal(trial.try_look(1), 422).startswith("reason:")
    first = trial.look(1, reason="the board met early")
    refusal(trial.try_look(2, reason="again"), 409, "no-new-information")
    add(trial, 6, deaths=(3, 2), size=6)
    last = trial.look(2, final=True, reason="funding ended")
    assert (last["information"], last["comparisons"][0]["alpha_spent"]) == (0.6, pytest.approx(0.05))
    assert [look["comparisons"][0]["decision"] for look in (first, last)] == ["continue", "no_difference"]
    add(trial, 12, deaths=(1, 1), size=2)
    refusal(trial.try_look(3, reason="more"), 409, "look-after-final")
    assert trial.board.everything("/looks", limit=1) == [first, last]
    refusal(trial.board.get("/looks/3"), 404)
    trial.assert_verifies()


def test_a_look_with_every_outcome_in_is_final(unit):
    trial = monitored(unit, sample_size=12, monitoring={"looks": [1]})
    add(trial, 0, deaths=(1, 5), size=6)
    look = trial.look(1)
    assert (look["final"], look["comparisons"][0]["decision"]) == (True, "harm")


def test_a_trial_without_a_plan_has_no_looks(unit):
    refusal(unit.trial().try_look(1), 409, "no-monitoring")


def test_an_uncalibrated_plan_gets_a_warning(unit):
    def warned(plan):
        return "not calibrated" in str(body(monitored(unit, monitoring=plan).admin.get())["warnings"]).lower()

    assert (warned(PLAN), warned(PLAN | {"nominal_alpha": 0.03})) == (True, True)


def test_sites_monitored_as_strata_are_fixed(unit):
    trial = monitored(unit, sites=["paris"], strata=["site"], monitoring=PLAN | {"scope": "strata"})
    refusal(trial.admin.post("/sites", {"name": "lyon"}), 409, "sites-fixed")


def test_a_report_is_the_same_whenever_it_is_fetched(unit):
    def reports(*formats):
        wanted = [
            {"edition": edition, "format": format} for edition in ("open", "closed") for format in formats
        ]
        return [trial.board.get("/looks/1/report", **query).content for query in wanted]

    trial = monitored(unit, sites=["paris"], strata=["site"])
    add(trial, 0, deaths=(9, 1), site="paris")
    trial.look(1)
    before = reports("html")
    trial.correct("control-0", None, "dead")
    body(trial.admin.post("/sites", {"name": "marseille"}), 201)
    assert reports("html") == before
    assert all(b"marseille" not in content for content in before)
    assert [content[:5] for content in reports("pdf")] == [b"%PDF-"] * 2
    trial.assert_verifies()


THREE = ["control", "treatment", "third"]


def test_a_closed_arm_gets_nobody_and_a_stratum_with_one_arm_stops(unit):
    trial = unit.trial(arms=THREE, design={"method": "permuted_blocks", "block_sizes": [3]})
    early = trial.enroll("early", sex="M")
    for status in (201, 200):
        assert body(trial.try_close("THIRD"), status)["arm"] == "third"
    assert sorted(trial.enroll(f"P{number}")["arm"] for number in range(4)) == sorted(THREE[:2] * 2)
    body(trial.try_close("treatment", {"sex": "m"}), 201)
    detail = refusal(trial.try_enroll("late", sex="M"), 409, "stratum-not-enrolling")
    assert not any(word in detail for word in (*THREE, "arm", "board"))
    assert body(trial.try_enroll("early", sex="M")) == early
    trial.record("early", "alive")
    assert [[arm["open"] for arm in stratum["arms"]] for stratum in trial.state()] == [
        [True, True, False],
        [True, False, False],
    ]
    assert body(trial.board.get("/statistics"))["overall"]["estimator"] == "stratified"
    assert [event["data"] for event in trial.auditor.everything("/audit", type="arm_closed")] == [{}, {}]
    assert [closure["stratum"] for closure in trial.board.everything("/closures", limit=1)] == [
        None,
        {"sex": "M"},
    ]
    trial.assert_verifies()


def test_a_stratum_can_be_stopped_and_a_closure_covers_later_sites(unit):
    trial = unit.trial(arms=THREE, sites=["paris"], strata=["site"])
    body(trial.try_close("third"), 201)
    body(trial.try_close(None, {"site": "paris"}), 201)
    body(trial.admin.post("/sites", {"name": "lyon"}), 201)
    refusal(trial.try_enroll("P1", "paris"), 409, "stratum-not-enrolling")
    trial.enroll("P1", "lyon")
    assert trial.events(participant="P1")[0]["sealed"]["probabilities"]["third"] == 0
    trial.assert_verifies()


def test_a_manual_assignment_needs_its_arm_open_when_it_was_made(unit):
    trial = unit.trial(arms=THREE)
    earlier = timestamp(now())
    body(trial.try_close("third"), 201)
    refusal(trial.try_manual("P1", "third"), 409)
    body(trial.try_manual("P1", "third", assigned_at=earlier), 201)
    trial.assert_verifies()


@pytest.mark.parametrize(
    ("arm", "stratum", "field"),
    [
        ("aspirin", None, "arm"),
        (None, None, "arm"),
        ("control", {"age": "<65"}, "stratum"),
        ("control", {"sex": "X"}, "stratum.sex"),
    ],
)
def test_a_bad_closure_names_its_field(unit, arm, stratum, field):
    assert refusal(unit.trial().try_close(arm, stratum), 422).startswith(f"{field}:")
