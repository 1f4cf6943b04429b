"""The trial manager's lists, a paused site, a transfer, and the statistician's edit of a draft."""

import csv
import io

import pytest

from tests.support.client import body, definition, refusal
from tests.support.databases import sql

SITES = ["paris", "lyon", "st/malo"]
PATIENT = {"id": "P1", "covariates": {"sex": "F", "age": 50}}


def set_site(trial, site, status):
    return trial.admin.post(f"/sites/{site}/status", {"status": status, "reason": "a monitoring visit"})


def move(trial, participant, site):
    return trial.admin.post("/transfers", {"participant": participant, "site": site, "reason": "moved house"})


def test_a_paused_site_enrolls_nobody_and_goes_on_with_the_rest(unit):
    trial = unit.trial(sites=SITES, blinding="double")
    first = trial.enroll("P1", "st/malo")
    for _ in range(2):
        assert body(set_site(trial, "ST/malo", "paused"))["site"] == "st/malo"
    assert len(trial.events(type="site_status_changed")) == 1
    refusal(trial.try_enroll("P2", "st/malo"), 409, "site-paused")
    assert body(trial.try_enroll("P1", "st/malo")) == first
    assert trial.enroll("P2", "lyon")["sequence"] == 2
    trial.record("P1", "alive")
    body(trial.site.post("/unblindings", {"participant": "P1", "reason": "shock"}), 201)
    assert body(trial.admin.get())["paused_sites"] == ["st/malo"]
    assert body(trial.caller("site", "lyon").get())["paused_sites"] == []

    trial.become("paused", "open")
    body(trial.admin.post("/sites", {"name": "nice"}), 201)
    refusal(trial.try_enroll("P3", "st/malo"), 409, "site-paused")
    trial.assert_verifies()
    body(set_site(trial, "st/malo", "open"))
    trial.enroll("P3", "st/malo")
    refusal(set_site(trial, "rome", "paused"), 404)
    refusal(set_site(unit.draft(sites=SITES), "lyon", "paused"), 409, "trial-not-open")
    trial.assert_verifies()


def test_a_transfer_moves_the_care_and_leaves_the_assignment(unit):
    outcome = {"type": "binary", "success": "alive", "failure": "dead", "due_after_days": 0}
    trial = unit.trial(sites=SITES, strata=["site"], blinding="double", outcome=outcome)
    old, new = trial.caller("site", "paris"), trial.caller("site", "lyon")
    first, state = body(old.post("/participants", PATIENT), 201), trial.state()
    before = body(trial.statistician.get("/participants/P1"))

    reply = body(move(trial, "p1", "Lyon"), 201)
    assert reply == {"participant": "P1", "site": "paris", "current_site": "lyon", "rehearsal": False}
    assert body(move(trial, "P1", "lyon")) == reply
    assert body(trial.statistician.get("/participants/P1")) == before | {"current_site": "lyon"}
    assert trial.state() == state

    about, file = {"participant": "P1", "reason": "shock"}, "participant,outcome\nP1,alive\n"
    refusal(old.get("/participants/P1"), 403, "wrong-scope")
    refusal(old.post("/unblindings", about), 403, "wrong-scope")
    refusal(old.post("/deviations", about | {"kind": "withdrawn"}), 403, "wrong-scope")
    refusal(old.post("/outcomes", {"participant": "P1", "value": "dead"}), 403, "wrong-scope")
    refusal(old.post("/outcomes/import", content=file), 422)
    for site, expected in (("paris", []), ("lyon", ["P1"])):
        nurse, pharmacy = trial.caller("site", site), trial.caller("pharmacy", site)
        assert [one["id"] for one in nurse.everything("/participants", outcome_status="due")] == expected
        assert [one["id"] for one in pharmacy.everything("/participants", code=first["code"])] == expected
        rows = list(csv.DictReader(io.StringIO(nurse.get("/export").content.decode("utf-8-sig"))))
        assert [(row["site"], row["current_site"]) for row in rows] == [("paris", "lyon")] * len(expected)
    assert body(new.post("/unblindings", about), 201)["arm"] == before["arm"]
    body(new.post("/outcomes/import", content=file))
    body(new.post("/outcomes", {"participant": "P1", "value": "dead", "previous": "alive", "reason": "slip"}))
    body(new.post("/deviations", about | {"kind": "withdrawn"}), 201)
    assert [event["data"]["site"] for event in trial.auditor.everything("/audit", participant="P1")][-4:] == [
        "lyon"
    ] * 4
    trial.assert_verifies()

    sql(
        unit.service.database.url,
        "UPDATE participants SET transferred_to = NULL WHERE trial = %s",
        [trial.id],
    )
    assert [problem["check"] for problem in trial.verification()["problems"]] == ["stored_participants"]


def test_no_retry_after_a_transfer_draws_again_or_tells_the_old_site_more(unit):
    trial = unit.trial(sites=SITES, arms=["placebex", "verumab"])
    old, new = trial.caller("site", "paris"), trial.caller("site", "lyon")
    first = body(old.post("/participants", PATIENT), 201)
    body(move(trial, "P1", "lyon"), 201)
    stored = trial.stored()
    for covariates in (PATIENT["covariates"], {"sex": "M", "age": 20}):
        reply = old.post("/participants", PATIENT | {"covariates": covariates})
        refusal(reply, 409, "participant-transferred")
        assert not any(word in reply.text for word in ("placebex", "verumab", "lyon"))
    assert "transferred to" in refusal(new.post("/participants", PATIENT), 409, "participant-differs")
    refusal(trial.caller("site", "st/malo").post("/participants", PATIENT), 409, "participant-differs")
    assert trial.stored() == stored
    assert body(trial.try_enroll("P1", "paris")) == first
    body(move(trial, "P1", "paris"), 201)
    assert body(old.post("/participants", PATIENT)) == first
    trial.assert_verifies()


def test_a_transfer_needs_a_participant_and_another_site(unit):
    trial, without_sites = unit.trial(sites=SITES), unit.trial()
    trial.enroll("P1", "paris")
    without_sites.enroll("P1")
    refusal(move(trial, "P2", "lyon"), 404)
    assert "already" in refusal(move(trial, "P1", "paris"), 422)
    assert "'rome' is not allowed" in refusal(move(trial, "P1", "rome"), 422)
    assert "no sites" in refusal(move(without_sites, "P1", "lyon"), 422)


def test_the_managers_lists(unit):
    trial = unit.trial(sites=SITES)
    for participant, site in (("P1", "paris"), ("P2", "lyon"), ("P3", "lyon")):
        trial.enroll(participant, site)
        body(trial.deviate(participant, "withdrawn"), 201)
    body(trial.deviate("P3", "duplicate", duplicate_of="P2"), 201)
    body(move(trial, "P1", "lyon"), 201)
    request = {"participant": "P1", "reason": "shock"}
    body(trial.site.post("/unblindings", request, headers={"X-On-Behalf-Of": "the night nurse"}), 201)

    def listed(path, *names, **query):
        return [
            tuple(item[name] for name in names) for item in trial.admin.everything(path, limit=2, **query)
        ]

    assert listed("/roster", "id", "site", "deviations", site="lyon") == [
        ("P1", "paris", ["withdrawn"]),
        ("P2", "lyon", ["withdrawn"]),
        ("P3", "lyon", ["withdrawn", "duplicate"]),
    ]
    assert listed("/roster", "id", search="p2") == [("P2",)]
    assert listed("/deviations", "participant", "duplicate_of") == [
        ("P3", "P2"),
        *((participant, None) for participant in ("P3", "P2", "P1")),
    ]
    assert listed("/deviations", "participant", site="paris") == [("P1",)]
    assert listed("/unblindings", "participant", "site", "by") == [("P1", "lyon", "the night nurse")]
    assert listed("/transfers", "previous_site", "site", "by") == [("paris", "lyon", "the admin")]


def test_a_statistician_changes_a_drafts_design_analysis_and_plan(unit):
    bleed = {"name": "bleed", "type": "binary"}
    trial = unit.draft(secondary_outcomes=[bleed])
    changed = body(trial.statistician.get())["definition"] | {
        "design": {"method": "complete"},
        "analysis": {"measure": "risk_ratio"},
        "monitoring": {"looks": [0.5, 1]},
        "secondary_outcomes": [bleed | {"analysis": {"measure": "odds_ratio"}}],
    }
    saved = body(trial.statistician.request("PUT", json=changed))["definition"]
    assert (saved["design"]["method"], saved["monitoring"]["looks"]) == ("complete", [0.5, 1])
    assert trial.events(type="trial_updated")[0]["actor"]["role"] == "statistician"
    trial.become("open")
    refusal(trial.statistician.request("PUT", json=changed), 409, "trial-frozen")
    trial.assert_verifies()


@pytest.mark.parametrize(
    "change",
    [
        {"blinding": "double"},
        {"sample_size": 999},
        {"arms": ["treatment", "control"]},
        {"title": None},
        {"id_format": "A9"},
        {"secondary_outcomes": [{"name": "bleed", "type": "binary"}]},
    ],
)
def test_a_statistician_changes_nothing_else(unit, change):
    trial = unit.draft()
    before = body(trial.admin.get())
    reply = trial.statistician.request(
        "PUT", json=definition(id=trial.id, design={"method": "complete"}, **change)
    )
    assert f"also changes {next(iter(change))}." in refusal(reply, 403, "wrong-role")
    assert body(trial.admin.get()) == before
