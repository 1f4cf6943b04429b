"""`/health` is false whenever a site could not enroll, and says why."""

import pytest

from app.store.master_key import MasterKey
from tests.operations.places import running, url_of
from tests.support.client import refusal
from tests.support.databases import sql


@pytest.fixture
def trial(place):
    with running(place) as unit:
        assert unit.client.get("/health").json() == {"status": "ok"}
        made = unit.trial()
        made.enroll("P1")
        yield made


def reason(trial):
    return refusal(trial.unit.client.get("/health"), 503, "unavailable")


def test_a_right_is_taken_away(place, trial):
    sql(url_of(place), "REVOKE INSERT ON participants FROM urnwise")
    refusal(trial.try_enroll("P2"), 503)
    assert "lacks rights" in reason(trial)
    sql(url_of(place), "GRANT INSERT ON participants TO urnwise")
    assert trial.unit.client.get("/health").status_code == 200


def test_a_table_is_missing(place, trial):
    sql(url_of(place), "ALTER TABLE events RENAME TO old_events")
    assert "missing" in reason(trial)


def test_the_instance_lacks_the_new_master_key(trial):
    trial.unit.service.master_key = MasterKey("the key that this instance started with")
    refusal(trial.try_enroll("P2"), 503)
    assert "master key" in reason(trial)


def test_the_disk_is_full(place, trial):
    sql(
        url_of(place),
        """CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
        CREATE TRIGGER no_room BEFORE INSERT ON participants EXECUTE FUNCTION no_room()""",
    )
    refusal(trial.try_enroll("P2"), 503)
    assert "disk is full" in reason(trial)
