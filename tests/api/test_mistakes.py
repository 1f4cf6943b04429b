from datetime import timedelta, timezone

import pytest

from app.audit.replay import Replay
from app.common.times import now, timestamp
from app.methods.registry import METHODS
from tests.support.client import body, refusal
from tests.support.designs import designs_of, run_history

FUNCTIONAL = {"method": "functional_urn", "reinforcement": "play_the_winner"}
HISTORY = [("control", "F"), ("treatment", "M"), ("treatment", "F"), ("control", "M"), ("control", "F")]


def entered(unit, outcomes, **changes):
    """Each outcome arrives before the next patient, so it shapes what the urn keeps for later ones."""
    trial = unit.trial(design=FUNCTIONAL, **changes)
    for number, ((arm, sex), value) in enumerate(zip(HISTORY, outcomes, strict=True)):
        trial.manual(f"P{number}", arm, (changes.get("sites") or [None])[0], sex=sex)
        if value:
            trial.record(f"P{number}", value)
    return trial


@pytest.mark.parametrize("right", ["dead", None])
def test_a_correction_leaves_the_state_as_if_it_had_been_right_from_the_start(unit, right):
    corrected = entered(unit, ["alive", "dead", "alive", None, "dead"])
    wrong = corrected.state()
    corrected.correct("P0", right, "alive")
    clean = entered(unit, [right, "dead", "alive", None, "dead"])
    assert corrected.state() == clean.state() != wrong
    for trial in (corrected, clean):
        trial.record("P3", "alive")
        trial.report("P0", "dead")
    assert corrected.state() == clean.state()
    row = body(corrected.site.get("/participants/P0"))
    assert (row["arm"], row["outcome"], row["first_outcome"]) == ("control", "dead", "alive")
    corrected.assert_verifies()


def test_a_correction_names_the_value_it_replaces_and_a_reason(unit):
    trial = entered(unit, ["alive", None, None, None, None])
    before = trial.stored()
    for more in ({"reason": "typo"}, {"previous": "alive"}, {"previous": "dead", "reason": "typo"}):
        refusal(trial.report("P0", "dead", **more), 409, "outcome-differs")
    refusal(trial.report("P0", None), 409)
    refusal(trial.report("P1", None), 422)
    refusal(trial.report("P1", "dead", previous="alive", reason="typo"), 409)
    assert trial.stored() == before
    for _ in range(2):
        trial.correct("P0", "dead", "alive")
    (event,) = trial.events(type="outcome_corrected")
    assert (event["sealed"]["previous"], event["sealed"]["value"]) == ("alive", "dead")
    trial.become("closed", "locked")
    refusal(trial.report("P0", "alive", previous="dead", reason="late"), 409, "trial-locked")


MEANWHILE = {
    "nothing else": lambda trial: None,
    "another correction": lambda trial: trial.correct("P1", "alive", "dead"),
    "a new site": lambda trial: body(trial.admin.post("/sites", {"name": "nice"}), 201),
    "a closure": lambda trial: body(trial.try_close("treatment", {"site": "paris", "sex": "M"}), 201),
    "the same outcome, retracted and recorded again": lambda trial: (
        trial.correct("P0", None, "alive"),
        trial.record("P0", "alive"),
    ),
}
REBUILDING = {
    "correction": lambda trial: trial.correct("P0", "dead", "alive"),
    "retraction": lambda trial: trial.correct("P0", None, "alive"),
    "site": lambda trial: body(trial.admin.post("/sites", {"name": "lyon"}), 201),
}


@pytest.mark.parametrize("meanwhile", MEANWHILE)
@pytest.mark.parametrize("change", REBUILDING)
def test_the_trial_carries_on_while_its_log_is_replayed(unit, monkeypatch, change, meanwhile):
    def carry_on(trial):
        trial.manual("during", "treatment", "paris")
        trial.record("P3", "alive")
        MEANWHILE[meanwhile](trial)

    outcomes = ["alive", "dead", "alive", None, "dead"]
    racing, in_turn = (entered(unit, outcomes, sites=["paris"], strata=["site", "sex"]) for _ in range(2))

    def interrupted(replay, events):
        monkeypatch.undo()
        replay.run(events)
        carry_on(racing)
        return replay

    monkeypatch.setattr(Replay, "run", interrupted)
    REBUILDING[change](racing)
    carry_on(in_turn)
    REBUILDING[change](in_turn)
    assert racing.state() == in_turn.state()
    racing.assert_verifies()


def test_a_correction_replays_each_event_once_and_a_refused_or_repeated_one_none(unit, monkeypatch):
    trial, applied, apply = entered(unit, ["alive", None, None, None, None]), [], Replay.apply
    monkeypatch.setattr(Replay, "apply", lambda replay, event: applied.append(event) or apply(replay, event))
    refusal(trial.report("P0", "dead", previous="dead", reason="typo"), 409)
    for _ in range(2):
        trial.correct("P0", "dead", "alive")
    assert len(applied) == len(HISTORY) + 1


@pytest.mark.parametrize("name", METHODS)
def test_every_method_verifies_after_mistakes_a_new_site_and_a_closure(unit, name):
    changes = designs_of(name)[-1]
    trial = unit.trial(**changes, sites=["paris"], strata=["site", "sex"])
    first, second, *_ = run_history(trial, changes, range(6), site="paris").items()
    other = {"alive": "dead", "dead": "alive"}.get(first[1], 0.25)
    trial.correct(first[0], other, first[1])
    trial.manual("M1", "treatment", "paris")
    trial.correct(second[0], None, second[1])
    body(trial.admin.post("/sites", {"name": "lyon"}), 201)
    run_history(trial, changes, range(6, 9), site="lyon")
    trial.record(*second)
    trial.correct(first[0], first[1], other)
    body(trial.try_close("treatment", {"site": "paris", "sex": "M"}), 201)
    trial.enroll("next", "paris")
    trial.correct(first[0], other, first[1])
    trial.enroll("last", "lyon", sex="M")
    trial.assert_verifies()


def test_the_wrong_stratum_stands_and_both_values_are_kept(unit):
    trial = unit.trial()
    assignment, state = trial.enroll("P1", sex="F"), trial.state()
    for status in (201, 200):
        body(trial.deviate("P1", "covariates_corrected", covariates={"sex": "m"}), status)
    row = body(trial.site.get("/participants/P1"))
    assert (row["arm"], row["stratum"]) == (assignment["arm"], {"sex": "F"})
    assert (row["covariates"]["sex"], row["corrected_covariates"]) == ("F", {"sex": "M", "age": 50})
    assert trial.state() == state
    assert body(trial.try_enroll("P1", sex="F")) == assignment
    trial.assert_verifies()


@pytest.mark.parametrize(
    ("kind", "details"),
    [
        ("ineligible", {}),
        ("withdrawn", {}),
        ("duplicate", {"duplicate_of": "P2"}),
        ("treatment_received", {"arm": "treatment"}),
    ],
)
def test_a_participant_with_a_deviation_is_analysed_as_assigned(unit, kind, details):
    trial = unit.trial()
    trial.manual("P1", "control")
    trial.manual("P2", "control")
    body(trial.deviate("P1", kind, **details), 201)
    trial.record("P1", "dead")
    arms = body(trial.board.get("/statistics"))["overall"]["arms"]
    assert [(arm["assigned"], arm["outcomes"]) for arm in arms] == [(2, 1), (0, 0)]
    (deviation,) = body(trial.site.get("/participants/P1"))["deviations"]
    assert deviation == {"kind": kind, "reason": "noted", "at": deviation["at"], **details}
    trial.assert_verifies()


@pytest.mark.parametrize(
    ("kind", "details", "field"),
    [
        ("covariates_corrected", {}, "covariates"),
        ("covariates_corrected", {"covariates": {"age": 5}}, "covariates.age"),
        ("withdrawn", {"arm": "control"}, "arm"),
        ("treatment_received", {"arm": "aspirin"}, "arm"),
        ("treatment_received", {"code": "BBBB-2222"}, "code"),
        ("duplicate", {"duplicate_of": "P1"}, "duplicate_of"),
        ("late", {}, "kind"),
    ],
)
def test_a_bad_deviation_names_its_field(unit, kind, details, field):
    trial = unit.trial()
    trial.enroll("P1")
    assert refusal(trial.deviate("P1", kind, **details), 422).startswith(f"{field}:")


def test_a_manual_assignment_is_flagged_uses_no_draw_and_counts_in_balancing(unit):
    trial = unit.trial(design={"method": "big_stick", "limit": 2})
    at = now()
    local = at.astimezone(timezone(timedelta(hours=-8))).isoformat()
    first = body(trial.try_manual("M1", "Control", assigned_at=local), 201)
    assert (first["manual"], first["arm"], first["randomized_at"]) == (
        True,
        "control",
        timestamp(at),
    )
    trial.manual("M2", "control")
    assert trial.enroll("P3")["arm"] == "treatment"
    assert [len(event["sealed"]["draws"]) for event in trial.events(type="participant_randomized")] == [
        0,
        0,
        1,
    ]
    # The site's own queued request for that patient must not randomize them again.
    assert body(trial.try_enroll("M1")) == first == body(trial.try_manual("M1", "control"))
    refusal(trial.try_manual("M1", "treatment"), 409, "participant-differs")
    refusal(trial.try_manual("P3", "treatment"), 409, "participant-differs")
    trial.assert_verifies()


def test_who_may_enter_a_manual_assignment_and_when(unit):
    trial = unit.trial()
    request = {"id": "P1", "covariates": {"sex": "F", "age": 50}}
    refusal(trial.site.post("/participants", request | {"manual": {"arm": "control", "reason": "x"}}), 403)
    refusal(trial.statistician.post("/participants", request), 403)
    assert "offset" in refusal(trial.try_manual("P1", "control", assigned_at="2026-03-01T23:30"), 422)
    assert "future" in refusal(trial.try_manual("P1", "control", assigned_at="2999-03-01T23:30Z"), 422)
    while_open = timestamp(now())
    trial.become("closed")
    refusal(trial.try_manual("P1", "control"), 409, "trial-not-open")
    body(trial.try_manual("P1", "control", assigned_at=while_open), 201)
    trial.become("locked")
    refusal(trial.try_manual("P2", "control", assigned_at=while_open), 409)
    trial.assert_verifies()


def test_a_site_added_as_a_stratum_is_as_if_it_had_been_there(unit):
    outcomes = ["alive", "dead", "alive", None, "dead"]
    added = entered(unit, outcomes, sites=["paris"], strata=["sex", "site"])
    assert body(added.admin.post("/sites", {"name": "lyon"}), 201)["sites"] == ["paris", "lyon"]
    planned = entered(unit, outcomes, sites=["paris", "lyon"], strata=["sex", "site"])
    for trial in (added, planned):
        trial.record("P3", "alive")
    assert added.state() == planned.state()


@pytest.mark.parametrize(
    "changes",
    [
        {"design": {"method": "minimization", "factors": ["site", "sex"]}},
        {
            "design": {
                "method": "cara",
                "target": "neyman",
                "model": "regression",
                "factors": ["site"],
                "burn_in": 6,
            },
            "outcome": {"type": "continuous", "better": "lower"},
        },
    ],
)
def test_a_site_added_as_a_factor_leaves_earlier_draws_verifiable(unit, changes):
    changes = {"outcome": {"type": "binary", "success": "alive", "failure": "dead"}} | changes
    trial = unit.trial(**changes, sites=["paris"])
    run_history(trial, changes, range(18), site="paris")
    body(trial.admin.post("/sites", {"name": "lyon"}), 201)
    run_history(trial, changes, range(18, 24), site="lyon")
    trial.assert_verifies()


def test_a_site_that_cannot_be_added_is_refused(unit):
    trial = unit.trial(sites=["paris"])
    refusal(trial.admin.post("/sites", {"name": "PARIS"}), 409, "site-exists")
    refusal(trial.admin.post("/sites", {"name": "*"}), 422)
    refusal(unit.trial().admin.post("/sites", {"name": "lyon"}), 409, "sites-fixed")
    full = unit.trial(sites=[f"s{number}" for number in range(1000)], strata=["site", "sex"])
    assert "2,000" in refusal(full.admin.post("/sites", {"name": "lyon"}), 409, "sites-fixed")


def test_a_rehearsal_is_a_separate_trial_marked_wherever_it_shows(unit):
    rehearsal, live = unit.trial(rehearsal=True), unit.trial()
    for trial, marked in ((rehearsal, True), (live, False)):
        replies = [
            trial.enroll("P1"),
            trial.record("P1", "dead"),
            body(trial.deviate("P1", "withdrawn"), 201),
        ]
        paths = [
            "",
            "/participants",
            "/participants/P1",
            "/state",
            "/statistics",
            "/audit",
            "/audit/verification",
        ]
        replies += [body(trial.statistician.get(path)) for path in paths]
        assert {reply["rehearsal"] for reply in replies} == {marked}
        assert ("REHEARSAL" in trial.auditor.get("/audit/bundle").headers["content-disposition"]) == marked
    assert (
        len({trial.events(type="trial_opened")[0]["data"]["key_commitment"] for trial in (rehearsal, live)})
        == 2
    )


def test_an_unequal_ratio_is_not_inverted(unit):
    arms = [{"name": "control", "ratio": 4}, {"name": "treatment", "ratio": 2}]
    trial = unit.trial(arms=arms, design={"method": "minimization", "p": 1, "factors": ["sex"]})
    assigned = [trial.enroll(f"P{number}")["arm"] for number in range(30)]
    assert assigned.count("control") == 20
