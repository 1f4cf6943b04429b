import csv
import io
import re
from html import unescape

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from app.audit.bundle import verify_bundle
from tests.support.client import body
from tests.support.console import Visitor, signed_in, text_of

ODD_ID = "01/<b>7</b>&名"
SECRETS = ["placebo", "verum", "alive", "dead", "wrong chart", "bleeding"]


def eventful(unit):
    trial = unit.trial(arms=["placebo", "verum"], sites=["Oslo"], blinding="double", monitoring={})
    body(trial.admin.post("/sites", {"name": "Lyon"}), 201)
    trial.enroll(ODD_ID, "Oslo")
    trial.manual("P2", "verum", "Lyon")
    trial.record(ODD_ID, "alive")
    trial.correct(ODD_ID, "dead", "alive")
    body(trial.deviate(ODD_ID, "treatment_received", arm="placebo"), 201)
    body(trial.site.post("/unblindings", {"participant": ODD_ID, "reason": "bleeding"}), 201)
    trial.look(1, reason="early")
    body(trial.try_close("verum", {"sex": "M"}), 201)
    trial.state()
    trial.become("paused")
    return trial


@pytest.fixture(scope="module")
def trial(unit):
    return eventful(unit)


@pytest.fixture(scope="module")
def auditor(unit):
    return signed_in(unit, "auditor")


def numbers(page):
    return [int(number) for number in re.findall(r"Event (\d+) in full", page.text)]


def test_sealed_parts_show_only_after_the_lock(unit, auditor):
    trial = eventful(unit)
    before = text_of(auditor.get(f"/trials/{trial.id}/history", id=ODD_ID))
    assert f"The outcome of {ODD_ID} was corrected." in before
    assert "Sealed until the trial is locked" in before
    assert [secret for secret in SECRETS if secret in before] == []
    assert "An arm was closed." in text_of(auditor.get(f"/trials/{trial.id}/audit"))
    trial.become("closed", "locked")
    after = auditor.get(f"/trials/{trial.id}/audit")
    for told in (
        "corrected from alive to dead.",
        "P2 was assigned by hand to verum",
        "verum was closed in sex M.",
    ):
        assert told in text_of(after)
    assert "Reason: bleeding" in text_of(after)
    assert "does not have the form" not in after.text
    assert "<b>7" not in after.text


def test_pages_run_from_the_newest_event_to_the_first(trial, auditor):
    path, seen = f"/trials/{trial.id}/audit", []
    query = "?limit=5"
    while query:
        page = auditor.get(path + query)
        seen += numbers(page)
        found = re.search(r'href="([^"]+)">Next page', page.text)
        query = found and unescape(found[1])
    assert seen == list(range(trial.verification()["events"], 0, -1))


def test_the_api_reads_newest_first_although_each_read_lengthens_the_log(trial, monkeypatch):
    length = trial.verification()["events"]
    events = trial.statistician.everything("/audit", order="newest", limit=4)
    assert [event["number"] for event in events] == list(range(length, 0, -1))
    monkeypatch.setattr("app.store.events.PAGE", 4)
    rows = csv.DictReader(
        io.StringIO(trial.auditor.get("/audit", order="newest", format="csv").content.decode("utf-8-sig"))
    )
    assert [int(row["number"]) for row in rows] == list(range(trial.verification()["events"], 0, -1))


def test_filters(trial, auditor):
    def found(**filters):
        return numbers(auditor.get(f"/trials/{trial.id}/audit", order="oldest", **filters))

    day = body(trial.auditor.get("/audit"))["items"][3]["at"][:10]
    assert found(type="participant_randomized") == [4, 5]
    assert found(type="participant_randomized", actor="the site", site="") == [4]
    assert found(site="Lyon") == [3, 5]
    assert found(participant=ODD_ID) == [4, 6, 7, 8, 9]
    assert 4 in found(since=day, until=day)
    assert found(until="2001-01-01") == []
    export = auditor.get(f"/trials/{trial.id}/audit.csv", site="Lyon")
    assert len(export.text.splitlines()) == 3


@pytest.mark.parametrize(
    "given",
    [
        {"since": "31/03"},
        {"until": "0001-01-01"},
        {"since": "2026-02-02", "until": "2026-02-01"},
        {"actor": "x" * 200},
    ],
)
def test_a_bad_filter_is_named_and_kept(trial, auditor, given):
    for path in (f"/trials/{trial.id}/audit", "/log"):
        page = auditor.get(path, **given)
        assert page.status_code == 422
        assert "aria-invalid" in page.text
        assert all(f'value="{value}"' in page.text for value in given.values())


def test_an_unknown_participant_has_no_history(trial, auditor):
    assert "nobody with the id" in text_of(auditor.get(f"/trials/{trial.id}/history", id="P9"))


def test_verification_runs_on_request_and_gives_a_head_that_the_bundle_holds(trial, auditor):
    path, head = f"/trials/{trial.id}/verify", trial.verification()["head"]
    assert head not in auditor.get(path).text
    result = text_of(auditor.post(path))
    assert "No problem found" in result
    assert f"urnwise verify {trial.id}-audit.zip --head {head}" in result
    assert verify_bundle(io.BytesIO(auditor.get(f"/trials/{trial.id}/bundle").content), head).valid


def test_a_changed_event_is_named_and_can_still_be_read(unit, auditor):
    trial = unit.trial()
    trial.enroll("P1")
    with psycopg.connect(make_conninfo(unit.service.database.url, user="postgres")) as connection:
        connection.execute("SET session_replication_role = replica")  # turns the triggers off
        connection.execute("UPDATE events SET data = '[]' WHERE log = %s AND number = 3", [trial.id])
    result = auditor.post(f"/trials/{trial.id}/verify")
    assert "Verification failed" in result.text
    assert "Note down this head" not in result.text
    page = auditor.get(unescape(re.search(r'href="([^"]+)">event 3<', result.text)[1]))
    assert numbers(page) == [3]
    assert "does not have the form" in page.text


def test_the_service_log(unit, trial):
    page = text_of(signed_in(unit, "auditor", trial.id).get("/log"))
    assert f"The auditor token “the auditor” for the trial {trial.id} was issued." in page
    assert "A console session was started." in page


@pytest.mark.parametrize("role", ["admin", "site", "pharmacy", "board"])
def test_other_roles_are_refused(unit, trial, role):
    visitor = signed_in(unit, role, trial.id, "*" if role in ("site", "pharmacy") else None)
    for page in ("audit", "audit.csv", "history", "verify", "bundle"):
        assert visitor.get(f"/trials/{trial.id}/{page}").status_code == 403
    assert visitor.post(f"/trials/{trial.id}/verify").status_code == 403
    assert visitor.get("/log").status_code == (200 if role == "admin" else 403)


def test_the_api_reference_needs_no_token_and_has_every_route_and_schema(unit):
    page, document = Visitor(unit).get("/docs"), unit.client.get("/openapi.json").json()
    targets = set(re.findall(r' id="([^"]+)"', page.text))
    assert {one["operationId"] for path in document["paths"].values() for one in path.values()} <= targets
    assert set(re.findall(r'href="#([^"]+)"', page.text)) <= targets
    assert all(address[0] in "/#" for address in re.findall(r'(?:href|src)="([^"]+)"', page.text))
    assert 'curl -X POST "$URL/v1/trials/$TRIAL/unblindings"' in text_of(page)
