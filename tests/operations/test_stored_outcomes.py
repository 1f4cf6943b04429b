"""Follow-up and secondary outcomes are verified, backed up and restored like any outcome."""

import pytest

from app.operations.backups import back_up
from tests.operations.places import new_place, running
from tests.operations.test_backups import moved
from tests.support.client import body
from tests.support.console import signed_in, text_of
from tests.support.databases import sql


def followed(unit):
    trial = unit.trial(
        outcome={"type": "time_to_event", "better": "longer"},
        secondary_outcomes=[
            {"name": "grade", "type": "ordinal", "levels": ["mild", "grave"], "better": "lower"}
        ],
        design={"method": "complete"},
    )
    trial.enroll("P1")
    trial.record("P1", {"time": 12.25, "event": False})
    body(trial.report("P1", {"time": 30.75, "event": False}))
    body(trial.report("P1", "mild", outcome="grade"), 201)
    body(trial.report("P1", "grave", outcome="grade", previous="mild", reason="misread"))
    return trial


@pytest.mark.parametrize(
    ("column", "old", "new"),
    [
        ("outcome", "30.75", "12.25"),
        ("outcome", "false", "true"),
        ("secondary_outcomes", "grave", "mild"),
        ("secondary_outcomes", "grade", "other"),
    ],
)
def test_a_changed_value_is_found(unit, column, old, new):
    trial = followed(unit)
    trial.assert_verifies()
    change = f"UPDATE participants SET {column} = replace({column}::text, %s, %s)::json WHERE trial = %s"
    sql(unit.service.database.url, change, [old, new, trial.id])
    assert [problem["check"] for problem in trial.verification()["problems"]] == ["stored_participants"]


def test_the_audit_pages_show_the_values_only_to_those_who_may_see_them(unit):
    trial = followed(unit)
    for role, sees in (("statistician", True), ("auditor", False)):
        text = text_of(signed_in(unit, role).get(f"/trials/{trial.id}/history", id="P1"))
        assert "The outcome grade of P1 was corrected" in text
        assert [word in text for word in ("no event by 30.75", "12.25", "grave")] == [sees] * 3


def test_a_backup_restores_them(service, place, tmp_path, run):
    with new_place(service, tmp_path / "source") as settings, running(settings) as unit:
        trial = followed(unit)
        before = trial.stored()[1]
        back_up(settings, tmp_path / "backup.zip")
    run(place, "restore", tmp_path / "backup.zip")
    with running(place) as unit:
        again = moved(trial, unit)
        assert again.stored()[1] == before
        body(again.report("P1", {"time": 40, "event": True}))
        again.assert_verifies()
