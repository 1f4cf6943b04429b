import pytest

from app.cli.operator import operator
from app.common.errors import UrnwiseError
from app.operations import rotation
from app.operations.backups import back_up, restore
from app.operations.startup import key_place, started
from app.store.master_key import MasterKey
from tests.operations.places import changed, running, url_of
from tests.support.client import RunningTrial, refusal
from tests.support.databases import sql
from tests.support.processes import MASTER_KEY, eventually

OTHERS = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'urnwise'"


def test_a_key_file_is_rotated_beside_a_running_service(place, elsewhere, run, tmp_path):
    with running(place) as unit:
        trial_id, old = unit.trial().id, unit.service.master_key.text
        back_up(place, tmp_path / "old.zip", with_key=False)
        with pytest.raises(UrnwiseError, match="key add"):
            run(place, "key", "rotate", "--yes")
        run(place, "key", "add")
        with pytest.raises(UrnwiseError, match="unable to enroll"):
            run(place, "key", "rotate", "--yes")
        RunningTrial(unit, trial_id).enroll("P1")
    eventually(lambda: not sql(url_of(place), OTHERS))
    with running(place) as unit:
        assert "unable to enroll" in run(place, "key", "rotate", input="n\n", status=1)
        assert old in key_place(place).read().parts
        run(place, "key", "rotate", input="y\n")
        RunningTrial(unit, trial_id).enroll("P2")
    with running(place) as unit:
        assert old not in unit.service.master_key.parts
        RunningTrial(unit, trial_id).enroll("P3")
        RunningTrial(unit, trial_id).assert_verifies()
        assert len(unit.caller("auditor").everything("/audit", type="master_key_rotated")) == 1
    assert not MasterKey(old).opens(sql(url_of(place), "SELECT encrypted_key FROM trials")[0][0])
    (retired,) = place.data_dir.glob("master.key.retired-*")
    assert restore(
        changed(elsewhere, master_key=retired.read_text()), operator(), tmp_path / "old.zip"
    ).trials


def test_a_key_in_the_setting_is_rotated_without_any_file(place, run):
    with started(first := changed(place, master_key=MASTER_KEY)):
        new = run(first, "key", "add").split("\n\n")[1].strip()
    run(changed(place, master_key=f"{new},{MASTER_KEY}"), "key", "rotate", "--yes")
    with started(changed(place, master_key=new)):
        assert not place.data_dir.exists()
    with pytest.raises(UrnwiseError, match="not this database's key"), started(first):
        pass


def test_a_crash_at_each_step_leaves_a_key_that_works(place, monkeypatch):
    with running(place) as unit:
        trial, database, keys = unit.trial(), unit.service.database, key_place(place)
        new = rotation.add_key(database, keys)
        write = rotation.write_key_file
        crashes = [
            ("MasterKeyRotated", lambda *_: 1 / 0),
            ("write_key_file", lambda *_: 1 / 0),
            ("write_key_file", lambda path, text: 1 / 0 if path == keys.file else write(path, text)),
        ]
        for number, crash in enumerate(crashes):
            with monkeypatch.context() as patch:
                patch.setattr(rotation, *crash)
                with pytest.raises(ZeroDivisionError):
                    rotation.rotate(database, keys, operator())
            with started(place) as restarted:
                unit.service.master_key = restarted.service.master_key
            trial.enroll(f"P{number}")
        rotation.rotate(database, keys, operator())
        assert keys.read().parts == [new]


def test_no_key_is_retired_while_a_trial_cannot_be_opened(place):
    with running(place) as unit:
        trial, keys = unit.trial(), key_place(place)
        foreign = MasterKey(MASTER_KEY).encrypt(bytes(32))
        sql(unit.service.database.url, "UPDATE trials SET encrypted_key = %s", [foreign])
        rotation.add_key(unit.service.database, keys)
        with pytest.raises(UrnwiseError, match=trial.id):
            rotation.rotate(unit.service.database, keys, operator())
        assert len(keys.read().parts) == 2


def test_a_service_that_missed_a_rotation_opens_no_trial_under_the_retired_key(place):
    with running(place) as unit:
        trial = unit.draft()
        unit.service.master_key = MasterKey(MASTER_KEY)
        assert "restart" in refusal(trial.admin.post("/status", {"status": "open"}), 503)


def test_another_user_cannot_take_the_key_file_from_the_service(place, run, monkeypatch):
    with started(place):
        file = key_place(place).file
    before = file.read_text()
    monkeypatch.setattr("os.geteuid", lambda: file.stat().st_uid + 1)
    for command in ("add", "rotate"):
        with pytest.raises(UrnwiseError, match="Run this as that user"):
            run(place, "key", command)
    assert file.read_text() == before
