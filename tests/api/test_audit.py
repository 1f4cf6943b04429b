import json

import psycopg
import pytest

from app.accounts.permissions import Action, Actor
from tests.support.by_the_page import check_by_the_page
from tests.support.client import body, refusal
from tests.support.databases import sql


@pytest.fixture
def trial(unit):
    trial = unit.trial(sites=["paris", "lyon"])
    trial.enroll("P1", "paris")
    trial.enroll("L1", "lyon")
    reply = trial.site.post(
        "/outcomes",
        {"participant": "P1", "value": "dead"},
        headers={"X-On-Behalf-Of": "Infirmière 7".encode()},
    )
    body(reply, 201)
    return trial


def test_the_chain_can_be_checked_from_its_documented_form(trial):
    body(trial.deviate("L1", "duplicate", duplicate_of="P1"), 201)
    events = trial.events()
    assert [event["version"] for event in events] == [2] * 6
    assert check_by_the_page(events) == []
    assert check_by_the_page(trial.auditor.everything("/audit")) == []


def test_the_auditor_sees_sealed_parts_only_after_lock(trial):
    events = trial.auditor.everything("/audit")
    assert all(event["sealed"] is None for event in events)
    assert not any(
        word in json.dumps(events[2:]) for word in ("control", "treatment", "dead", "probabilities")
    )
    trial.become("closed", "locked")
    assert trial.auditor.everything("/audit", type="outcome_recorded")[0]["sealed"]["value"] == "dead"


def test_filters(trial):
    def numbers(**filters):
        return [event["number"] for event in trial.auditor.everything("/audit", **filters)]

    times = [event["at"] for event in trial.auditor.everything("/audit")]
    assert numbers(participant="p1") == [3, 5]
    assert numbers(site="LYON") == [4]
    assert numbers(type=["trial_opened", "outcome_recorded"]) == [2, 5]
    assert numbers(actor="the admin") == [1, 2]
    assert numbers(actor="Infirmière 7") == [5]
    assert numbers(since=times[1], until=times[3]) == [2, 3, 4]
    assert "offset" in refusal(trial.auditor.get("/audit", since="2026-03-01T23:30"), 422)
    assert "participent" in refusal(trial.auditor.get("/audit", participent="P1"), 422)


def test_paging_ends_although_each_unblinded_read_is_logged(trial):
    assert [event["number"] for event in trial.statistician.everything("/audit", limit=1)] == [1, 2, 3, 4, 5]
    assert len(trial.auditor.everything("/audit", type="unblinded_read")) == 5


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE events SET type = 'x'",
        "UPDATE events SET participant = 'x'",
        "UPDATE participants SET id = 'x'",
        "DELETE FROM reports",
        "DELETE FROM former_ids",
        "SELECT apply_redaction('none', 1, NULL, '[]')",
        "DELETE FROM events",
        "TRUNCATE events",
        "UPDATE participants SET arm = 'control'",
        "DELETE FROM participants",
        "TRUNCATE trials CASCADE",
    ],
)
def test_the_database_itself_refuses_to_rewrite_history(service, statement):
    with pytest.raises(psycopg.errors.RaiseException, match="append-only"):
        sql(service.database.url, statement)


def test_no_change_is_stored_without_an_event(service, trial):
    before = trial.stored()
    with (
        pytest.raises(RuntimeError, match="event"),
        service.changing(Actor(None, "test", "admin"), Action.MANAGE_TRIALS, trial.id) as change,
    ):
        change.set(status="paused")
    assert trial.stored() == before
