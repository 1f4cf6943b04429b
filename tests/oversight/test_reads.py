"""Whoever sees an arm is in the trial's log and in the closed report."""

import re
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from app.accounts.permissions import ROLES
from tests.support.client import body
from tests.support.console import Visitor, text_of
from tests.web.test_every_page import ROUTES

ARMS = ["placebex", "verumab"]


def running(unit, sites=("paris", "lyon"), **changes):
    trial = unit.trial(
        arms=ARMS, sites=list(sites), sample_size=10, monitoring={"looks": [0.4, 1]}, **changes
    )
    for number in range(1, 5):
        trial.enroll(f"P{number}", sites[number == 3] if sites else None)
        trial.record(f"P{number}", "alive")
    return trial


def reads(trial):
    return trial.auditor.everything("/audit", type="unblinded_read")


def closed_report(trial):
    trial.look(1)
    return text_of(trial.board.get("/looks/1/report", edition="closed"))


@pytest.mark.parametrize(
    ("sites", "site", "count"), [(("paris", "lyon"), "*", 4), (("paris", "lyon"), "paris", 3), ((), None, 4)]
)
def test_an_export_by_a_site_token_is_logged_and_reported_with_its_issuer(unit, issue, sites, site, count):
    trial = running(unit, sites)
    manager = issue(trial.admin, "the manager", "admin")
    assert "alive" in issue(manager, "a back door", "site", trial, site=site).get("/export").text
    (read,) = reads(trial)
    assert (read["actor"]["name"], read["data"]["what"], read["data"]["count"]) == (
        "a back door",
        "export",
        count,
    )
    assert read["data"]["issued_by"]["token_id"] == manager.record["id"]
    report = closed_report(trial)
    assert f"{count} records, were shown to a back door, who got that access from the manager" in report
    assert re.search(rf"a back door site export \({count} records\) 1 [-\d: ]+ – the manager", report)
    assert "no read of arms" not in report
    trial.assert_verifies()


def test_a_repeated_enrollment_is_a_read_unless_the_same_holder_made_it(unit, issue):
    trial = running(unit)
    request = {"id": "P1", "site": "paris", "covariates": {"sex": "F", "age": 50}}
    body(trial.site.post("/participants", request))
    assert Visitor(unit, trial.site.token).get(f"/trials/{trial.id}/assignment", id="P1").status_code == 200
    assert reads(trial) == []
    body(issue(trial.admin, "another", "site", trial, site="*").post("/participants", request))
    body(trial.site.post("/participants", request, headers={"X-On-Behalf-Of": "someone else"}))
    assert [read["participant"] for read in reads(trial)] == ["P1", "P1"]


def test_guessing_a_manual_assignments_arm_is_a_read_even_when_the_guess_is_wrong(unit, issue):
    trial = unit.trial(blinding="double")
    trial.manual("P1", "control")
    trial.statistician = issue(trial.statistician, "a guesser", "statistician", trial)
    assert trial.try_manual("P1", "treatment").status_code == 409
    assert [(read["actor"]["name"], read["participant"]) for read in reads(trial)] == [("a guesser", "P1")]


def test_a_blinded_site_reads_without_an_event_and_without_the_trials_lock(unit):
    trial = running(unit, blinding="double")
    nurse = Visitor(unit, trial.site.token)
    with psycopg.connect(unit.service.database.url) as other:
        other.execute("SELECT 1 FROM trials WHERE id = %s FOR UPDATE", [trial.id])
        assert trial.site.get("/export").status_code == 200
        assert nurse.get(f"/trials/{trial.id}/unblinding", id="P1").status_code == 200
    assert reads(trial) == []


def test_reads_that_race_with_enrollments_keep_the_chain_whole(unit):
    trial = unit.trial()
    trial.enroll("P")
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                lambda n: trial.enroll(f"P{n}") if n % 2 else body(trial.site.get("/participants")), range(40)
            )
        )
    assert len(reads(trial)) == 20
    trial.assert_verifies()


def test_a_pharmacys_events_say_what_was_shown(unit):
    trial = running(unit, blinding="double")
    pharmacy = trial.caller("pharmacy", "paris")
    for query in ({"code": "AAAA-AAAA"}, {"limit": 1}, {}):
        body(pharmacy.get("/participants", **query))
    assert [
        (e["participant"], *map(e["data"].get, ("what", "count", "sequences"))) for e in reads(trial)
    ] == [
        (None, "look-up of a code", 0, None),
        ("P1", "participant", 1, None),
        (None, "participants", 3, "1-2, 4"),
    ]
    page = text_of(Visitor(unit, trial.auditor.token).get(f"/trials/{trial.id}/audit"))
    for said in ("found nobody, so no arm was shown", "the record of P1", "the records of 3 participants"):
        assert said in page
    assert "The log has 2 reads of arms or results" in closed_report(trial)


@pytest.mark.parametrize(("blinding", "locked"), [("open", False), ("double", False), ("double", True)])
def test_no_page_shows_an_arm_without_an_event(unit, issue, blinding, locked):
    trial = running(unit, blinding=blinding)
    code = body(trial.site.get("/participants/P1")).get("code", "")
    trial.look(1)
    body(trial.try_close(ARMS[0], {"sex": "M"}), 201)
    if locked:
        trial.become("closed", "locked")
    # These name the arms as the definition does, with nothing about a participant or a result.
    naming = ("/definition", "/dictionary", "/manual", "/edit")
    paths = [route.path for route in ROUTES if "GET" in route.methods and "{trial}" in route.path]
    showing = set()
    for role in ROLES:
        issuer = trial.admin if role in ("admin", "site", "auditor") else trial.statistician
        site = "*" if role in ("site", "pharmacy") else None
        visitor = Visitor(unit, issue(issuer, "an inspector", role, site=site).token)
        for path in paths:
            query = {"edition": "closed"} if path.endswith("/report") else {"id": "P1"}
            before = trial.stored()[2]
            reply = visitor.get(
                path.format(trial=trial.id, number=1), **query | ({"code": code} if "lookup" in path else {})
            )
            # The definition is public, and is in the log.
            shown = reply.text.replace("&#34;", '"')
            shown = re.sub(r'"+name"+: ?"+(placebex|verumab)', "", shown)
            if re.search("|".join(ARMS), shown) and not reply.url.path.endswith(naming):
                newest = "SELECT type, actor->>'name' FROM events WHERE log = %s ORDER BY number DESC LIMIT 1"
                with psycopg.connect(unit.service.database.url) as database:
                    last = database.execute(newest, [trial.id]).fetchone()
                assert (trial.stored()[2] > before, last) == (True, ("unblinded_read", "an inspector")), (
                    role,
                    path,
                )
                showing.add(role)
    assert showing == {"pharmacy", "statistician", "board"} | ({"site"} if blinding == "open" else set()) | (
        {"auditor"} if locked else set()
    )
