import json
import zipfile
from contextlib import closing

import pytest

from app.cli.operator import operator
from app.common.errors import UrnwiseError
from app.operations import backups
from app.operations.backups import back_up, restore
from app.operations.startup import key_place
from app.settings import Settings
from app.store import archive, schema
from app.store.database import Database
from app.store.master_key import unlock
from tests.operations.places import changed, new_place, running, url_of
from tests.support.client import RunningTrial, body, refusal
from tests.support.console import signed_in, text_of
from tests.support.databases import sql
from tests.support.processes import MASTER_KEY

AWKWARD = "a\\tb \\. \\N 'é' 患者"


@pytest.fixture(scope="module")
def source(service, tmp_path_factory):
    """A service that keeps running, and a backup of it with one participant and a console session."""
    folder = tmp_path_factory.mktemp("source")
    with new_place(service, folder / "data") as settings, running(settings) as unit:
        trial = unit.trial()
        trial.enroll(AWKWARD)
        signed_in(unit, "admin")
        back_up(settings, folder / "backup.zip")
        yield settings, trial, folder / "backup.zip"


def tables(settings):
    return sql(url_of(settings), "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")


def moved(trial, unit):
    unit.token = trial.unit.token
    return RunningTrial(unit, trial.id)


def test_a_backup_is_one_snapshot_and_the_restored_service_carries_on(
    source, place, tmp_path, run, monkeypatch
):
    settings, trial, _ = source
    before, copy_out, file = trial.stored(), archive._copy_out, tmp_path / "backup.zip"

    def enrolling_meanwhile(cursor, table, zip_file):
        trial.enroll(f"during {table.name}")
        return copy_out(cursor, table, zip_file)

    monkeypatch.setattr(archive, "_copy_out", enrolling_meanwhile)
    said = run(settings, "backup", file)
    assert "includes the master key" in said
    assert "unblinded" in said
    assert "Do not enroll" in run(place, "restore", file)
    assert [path.stat().st_mode & 0o777 for path in (file, key_place(place).file)] == [0o600, 0o600]
    assert (
        sql(url_of(place), "SELECT * FROM sessions") == [] != sql(url_of(settings), "SELECT * FROM sessions")
    )
    with running(place) as unit:
        again = moved(trial, unit)
        assert again.stored()[1:] == (before[1], [(before[2][0][0] + 1,)])
        again.record(AWKWARD, "alive")
        assert again.enroll("next")["sequence"] == len(before[1]) + 1
        again.assert_verifies()
        assert len(unit.caller("auditor").everything("/audit", type="backup_restored")) == 1
        assert "was restored from a backup of" in text_of(signed_in(unit, "auditor").get("/log"))


def test_lost_assignments_entered_by_hand_use_up_their_draws(source, place, tmp_path):
    settings, trial, _ = source
    back_up(settings, file := tmp_path / "backup.zip")
    lost = [trial.enroll(f"lost {number}") for number in range(3)]
    restore(place, operator(), file, pause=True, keep_draws=True)
    with running(place) as unit:
        again = moved(trial, unit)
        refusal(again.try_enroll("too early"), 409, "trial-not-open")
        for row in lost:
            entered = again.manual(row["id"], row["arm"], assigned_at=row["randomized_at"])
            assert entered == row | {"manual": True}
        again.become("open")
        again.enroll("new")
        seen = [event["sealed"]["draws"] for event in trial.events(type="participant_randomized")]
        assert again.events(participant="new")[0]["sealed"]["draws"] not in seen
        again.assert_verifies()


def test_a_backup_without_the_key_names_its_place_and_needs_it(source, place, tmp_path, run):
    settings, _, _ = source
    key = key_place(settings).read().text
    assert "master.key. A restore needs" in run(settings, "backup", tmp_path / "a.zip", "--no-key")
    assert "in URNWISE_MASTER_KEY" in run(changed(settings, master_key=key), "backup", tmp_path / "b.zip")
    for name in ("a.zip", "b.zip"):
        with zipfile.ZipFile(tmp_path / name) as file:
            assert not any(key.encode() in file.read(member) for member in file.namelist())
    for given, message in ((None, "does not hold the master key"), (MASTER_KEY, "not the one")):
        with pytest.raises(UrnwiseError, match=message):
            restore(changed(place, master_key=given), operator(), tmp_path / "a.zip")
    run(settings, "backup", tmp_path / "c.zip")
    with pytest.raises(UrnwiseError, match="Keep it, and restore with URNWISE_DATA_DIR naming a new folder"):
        restore(changed(place, master_key=MASTER_KEY), operator(), tmp_path / "c.zip")
    assert restore(changed(place, master_key=key), operator(), tmp_path / "a.zip").unreadable == []
    assert not key_place(place).file.exists()


def test_nothing_is_overwritten_or_half_written(source, tmp_path, monkeypatch):
    settings, _, backup = source
    (file := tmp_path / "kept").write_text("earlier")
    with pytest.raises(UrnwiseError, match="exists already"):
        back_up(settings, file)
    with pytest.raises(UrnwiseError, match="not this database's key"):
        back_up(changed(settings, master_key=MASTER_KEY), file, overwrite=True)
    with pytest.raises(UrnwiseError, match="no database in"):
        back_up(Settings(data_dir=tmp_path / "typo", database_url=None), tmp_path / "new")
    with pytest.raises(UrnwiseError, match="not empty"):
        restore(settings, operator(), backup)
    assert ([*tmp_path.iterdir()], file.read_text()) == ([file], "earlier")
    monkeypatch.setattr(backups, "_require_free", lambda *_: None)
    with pytest.raises(FileExistsError):
        back_up(settings, file)
    back_up(settings, file, overwrite=True)
    assert zipfile.is_zipfile(file)


def manifest_with(**changes):
    return {"manifest.json": lambda content: json.dumps(json.loads(content) | changes)}


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        (
            {"tables/events.copy": lambda content: content.partition(b"\n")[2]},
            "checksum of the table .events.",
        ),
        ({"master.key": lambda _: MASTER_KEY}, "not the one"),
        ({"manifest.json": lambda _: "[]"}, "not an Urnwise backup"),
        (manifest_with(backup_format=2), "newer Urnwise"),
        (manifest_with(schema_revision="9999"), "newer Urnwise"),
        (None, "damaged"),
    ],
)
def test_a_damaged_or_newer_backup_is_refused_before_the_database_is_touched(
    source, tmp_path, edits, message
):
    (file := tmp_path / "edited.zip").write_bytes(source[2].read_bytes()[:-100])
    if edits:
        with zipfile.ZipFile(source[2]) as original, zipfile.ZipFile(file, "w") as edited:
            for name in original.namelist():
                edited.writestr(name, edits.get(name, bytes)(original.read(name)))
    with pytest.raises(UrnwiseError, match=message):
        restore(Settings(data_dir=tmp_path / "new", database_url=None, master_key=None), operator(), file)
    assert not (tmp_path / "new").exists()


def test_a_restore_that_fails_at_its_last_step_leaves_the_database_empty(source, place, monkeypatch):
    monkeypatch.setattr(backups, "write_key_file", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        restore(place, operator(), source[2])
    assert tables(place) == []


def test_an_older_schema_is_backed_up_as_it_is_and_migrated_when_restored(place, elsewhere, tmp_path):
    with closing(Database(url_of(place))) as database:
        with database.transaction() as connection:
            schema.upgrade(connection, "0001")
        unlock(database, key_place(place))
    assert back_up(place, tmp_path / "old.zip").schema_revision == "0001"
    assert ("jobs",) not in tables(place)
    restore(elsewhere, operator(), tmp_path / "old.zip")
    assert ("jobs",) in tables(elsewhere)
    with running(elsewhere) as unit:
        assert body(unit.caller("statistician").get("/jobs"))["items"] == []
