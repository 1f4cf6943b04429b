"""Eligibility, the form of an id, ids that look alike, and screenings."""

import json
from uuid import uuid4

import pytest

from app.protocol.calibration import design_differences
from app.protocol.conduct import fits
from app.protocol.trial import Trial
from app.store import lookalikes, participants
from tests.support.client import body, definition, refusal
from tests.support.databases import sql

QUESTIONS = [
    {"name": "consent", "question": "Has written consent been given?"},
    {"name": "pregnant", "question": "Is the patient pregnant?", "must_be": False},
]
ELIGIBLE = {"consent": True, "pregnant": False}
MANUAL = {"arm": "control", "reason": "the network was down"}
SITES = ["paris", "lyon"]


def send(caller, participant, **more):
    return caller.post("/participants", {"id": participant, "covariates": {"sex": "F", "age": 50}, **more})


def test_only_the_right_answers_get_a_draw_and_they_are_logged(unit):
    trial = unit.trial(eligibility=QUESTIONS)
    before = trial.stored()
    for answers, cause, fields in [
        ({}, "invalid-input", ["eligibility.consent", "eligibility.pregnant"]),
        ({"consent": False}, "invalid-input", ["eligibility.pregnant"]),
        (ELIGIBLE | {"consent": "yes"}, "invalid-input", ["eligibility.consent"]),
        (ELIGIBLE | {"consent": 1}, "invalid-input", ["eligibility.consent"]),
        (ELIGIBLE | {"adult": True}, "invalid-input", ["eligibility"]),
        (ELIGIBLE | {"pregnant": True}, "not-eligible", ["eligibility.pregnant"]),
        (
            {"consent": False, "pregnant": True},
            "not-eligible",
            ["eligibility.consent", "eligibility.pregnant"],
        ),
    ]:
        reply = send(trial.site, "P1", eligibility=answers)
        refusal(reply, 422, cause)
        assert [fault["field"] for fault in reply.json()["errors"]] == fields
    assert trial.stored() == before

    first = body(send(trial.site, "P1", eligibility=ELIGIBLE), 201)
    assert (first["sequence"], first["warnings"]) == (1, [])
    assert trial.events(type="participant_randomized")[0]["data"]["eligibility"] == ELIGIBLE
    assert body(send(trial.site, "p1", eligibility=ELIGIBLE)) == first
    # "Not eligible" would tell the site that nobody was randomized.
    changed = send(trial.site, "P1", eligibility=ELIGIBLE | {"consent": False})
    assert "ineligible deviation" in refusal(changed, 409, "participant-differs")
    trial.assert_verifies()


def test_a_trial_without_questions_takes_no_answers_and_logs_none(unit):
    trial = unit.trial()
    assert "asks nothing" in refusal(send(trial.site, "P1", eligibility=ELIGIBLE), 422, "invalid-input")
    trial.enroll("P1")
    assert "eligibility" not in trial.events(type="participant_randomized")[0]["data"]
    new_keys = {"eligibility", "timezone", "site_settings", "id_format", "screening_reasons"}
    assert not new_keys & set(body(trial.admin.get())["definition"])


def test_a_treated_patient_is_recorded_whatever_the_checks_say(unit):
    trial = unit.trial(eligibility=QUESTIONS, id_format="AAA-999", sites=SITES)
    body(trial.admin.post("/sites/lyon/status", {"status": "paused", "reason": "audit"}))
    request = {"site": "lyon", "manual": MANUAL, "eligibility": {"pregnant": True}}
    first = body(send(trial.statistician, "envelope 7", **request), 201)
    expected = ["'pregnant' make this patient ineligible", "for 'consent'", "AAA-999", "'lyon' was paused"]
    assert all(words in warning for words, warning in zip(expected, first["warnings"], strict=True))
    assert body(send(trial.statistician, "envelope 7", **request)) == first
    assert trial.events(type="participant_randomized")[0]["data"]["eligibility"] == {"pregnant": True}
    assert body(send(trial.site, "envelope 7", site="lyon", eligibility=ELIGIBLE))["arm"] == "control"
    trial.assert_verifies()


@pytest.mark.parametrize(
    ("id_format", "right", "wrong"),
    [
        (
            "AAA-999",
            ["HEP-002", " hep-002", "ÖRE-123"],
            ["HEP 002", "HEP-02", "HEP-0021", "H3P-002", "HE_-002"],
        ),
        ("S9.9 (x)", ["s1.2 (X)"], ["S1x2 (x)", "S1.2(x)", "T1.2 (x)"]),
        ("a99", ["A12"], ["B12", "A1²3"]),
    ],
)
def test_the_form_of_an_id(id_format, right, wrong):
    assert [one for one in right + wrong if fits(id_format, one)] == right


def test_an_id_of_another_form_is_refused(unit):
    trial = unit.trial(id_format="AAA-999")
    assert "AAA-999, where A is a letter and 9 is a digit" in refusal(trial.try_enroll("Jane Doe"), 422)
    assert trial.enroll("hep-002")["sequence"] == 1


def test_an_id_that_differs_only_in_punctuation_is_enrolled_with_a_warning(unit):
    trial = unit.trial(sites=SITES)
    paris, lyon = trial.caller("site", "paris"), trial.caller("site", "lyon")
    first = body(send(paris, "HEP-002"), 201)
    for other in ("HEP-003", "HEP-0020", "HÉP-002", "李-1", "王-1"):
        assert body(send(paris, other), 201)["warnings"] == []
    second = body(send(paris, "hep 002"), 201)
    assert "from 'HEP-002', enrolled earlier" in second["warnings"][0]
    (elsewhere,) = body(send(lyon, "HEP–002"), 201)["warnings"]
    assert "from an id at another site, enrolled earlier" in elsewhere
    assert not any(secret in elsewhere for secret in ("HEP-002", "hep 002", "paris"))
    assert "'HEP-002', 'hep 002', 'HEP–002'" in trial.enroll("HEP002", "lyon")["warnings"][0]
    assert (body(send(paris, "HEP-002")), body(send(paris, "HEP 002"))) == (first, second)


def test_one_indexed_query_tells_that_an_id_is_new(unit, monkeypatch):
    trial = unit.trial()
    for other in ((participants, "find"), (lookalikes, "before")):
        monkeypatch.setattr(*other, None)
    for number in range(30):
        trial.enroll(f"P-{number}")
    with unit.service.database.transaction() as connection:
        connection.exec_driver_sql("SET LOCAL enable_seqscan = off")
        query = f"EXPLAIN {lookalikes._ANY._sql}"
        plan = connection.exec_driver_sql(query, {"in_trial": trial.id, "folded": "p 1"}).scalars().all()
    assert "participants_by_bare_id" in str(plan)
    assert "Filter" not in str(plan)


def test_screenings_are_counted_under_the_definitions_words_only(unit):
    trial = unit.trial(sites=SITES, eligibility=QUESTIONS, screening_reasons=["Too far away", "declined"])
    lyon = trial.caller("site", "lyon")
    for site, reason, category in [
        ("lyon", "Mrs Secret moved", "other"),
        ("paris", "too far away", "Too far away"),
        ("paris", "PREGNANT", "pregnant"),
        ("lyon", "pregnant", "pregnant"),
        ("lyon", "pregnant", "pregnant"),
    ]:
        assert (
            body(trial.site.post("/screenings", {"site": site, "reason": reason}), 201)["category"]
            == category
        )
    counts = body(trial.admin.get("/screenings"))
    assert (counts["total"], counts["reasons"]) == (5, {"pregnant": 3, "Too far away": 1, "other": 1})
    assert [tuple(item.values()) for item in counts["items"]] == [
        ("paris", "pregnant", 1),
        ("paris", "Too far away", 1),
        ("lyon", "pregnant", 2),
        ("lyon", "other", 1),
    ]
    assert body(lyon.get("/screenings"))["items"] == counts["items"][2:]
    assert "Secret" not in json.dumps(trial.auditor.everything("/audit"))
    assert trial.events(type="screening_recorded")[0]["sealed"]["reason"] == "Mrs Secret moved"
    assert body(trial.admin.get())["enrolled"] == 0
    trial.assert_verifies()


def test_a_screening_with_a_request_id_counts_once(unit):
    trial, request = unit.trial(), {"reason": "declined", "request_id": str(uuid4())}
    first = body(trial.site.post("/screenings", request), 201)
    trial.become("closed", "locked")
    assert body(trial.site.post("/screenings", request)) == first
    refusal(trial.site.post("/screenings", request | {"reason": "other"}), 409, "screening-differs")
    refusal(trial.site.post("/screenings", request | {"request_id": "Jane Doe"}), 422)
    assert body(trial.admin.get("/screenings"))["total"] == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"timezone": "London"}, "timezone: 'London' is not a time zone"),
        ({"timezone": "../../etc/passwd"}, "is not a time zone"),
        ({"site_settings": {"porto": {"timezone": "Europe/Lisbon"}}}, "'porto' is not allowed"),
        ({"sites": SITES, "site_settings": {"lyon": {"arms": ["control"]}}}, "site_settings.lyon.arms"),
        ({"id_format": "xxx-000"}, "fits only one id"),
        ({"eligibility": [QUESTIONS[0]] * 2}, "given twice"),
    ],
)
def test_a_bad_definition_is_refused(unit, changes, words):
    assert words in refusal(unit.caller("admin").post("/trials", definition(**changes)), 422)


def test_what_guides_the_sites_leaves_a_calibration_standing():
    plain = definition(sites=SITES, monitoring={"looks": [0.5, 1]})
    sex, age = plain["covariates"]
    guided = plain | {
        "timezone": "Europe/Paris",
        "site_settings": {"lyon": {"timezone": "Europe/London"}},
        "id_format": "A9",
        "eligibility": [{"name": "site", "question": "Is the site ready?"}],
        "screening_reasons": ["far"],
        "covariates": [sex | {"label": "Site"}, age | {"unit": "years", "help": "At the last birthday"}],
        "outcome": plain["outcome"] | {"label": "Alive", "due_after_days": 28},
    }
    assert design_differences(Trial.parse(plain), Trial.parse(guided)) == []
    other_cut = guided | {"covariates": [sex, age | {"cuts": [70]}]}
    assert design_differences(Trial.parse(plain), Trial.parse(other_cut)) == ["covariates"]


def test_verification_finds_a_draw_that_the_checks_should_have_stopped(unit, monkeypatch):
    trial = unit.trial(eligibility=QUESTIONS, sites=SITES)
    body(trial.admin.post("/sites/lyon/status", {"status": "paused", "reason": "audit"}))
    sql(unit.service.database.url, "UPDATE trials SET paused_sites = NULL WHERE id = %s", [trial.id])
    monkeypatch.setattr("app.trials.enrollment.require_admissible", lambda *_: None)
    body(send(trial.site, "P1", site="paris", eligibility=ELIGIBLE | {"consent": False}), 201)
    body(send(trial.site, "P2", site="lyon", eligibility=ELIGIBLE), 201)
    assert [problem["message"] for problem in trial.verification()["problems"]] == [
        "Its answers do not make the patient eligible.",
        "Its site was paused.",
        "The stored paused sites differ from the log.",
    ]
