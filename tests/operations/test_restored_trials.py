"""What a restore does to each trial: its event, its new key, and all that depends on the key."""

import hmac
import io
import json
import zipfile
from hashlib import sha256

import pytest

from app.audit.bundle import BadBundle, verify_bundle
from app.audit.events import BackupRestored
from app.audit.verification.log import LogCheck
from app.cli.operator import operator
from app.common.times import now, timestamp
from app.operations.backups import back_up, restore
from app.store.chain import Chain, Event
from app.store.master_key import MasterKey
from tests.operations.places import new_place, running, url_of
from tests.operations.test_backups import moved
from tests.support.bundles import bundle_of
from tests.support.client import refusal
from tests.support.console import signed_in, text_of
from tests.support.databases import sql
from tests.support.processes import MASTER_KEY

STATUSES = {"draft": [], "paused": ["open", "paused"], "locked": ["open", "closed", "locked"]}


def enroll(trial, prefix, count):
    return [trial.enroll(f"{prefix}{number}")["arm"] for number in range(count)]


def draws_of(trial):
    return [event["sealed"]["draws"][0] for event in trial.events(type="participant_randomized")]


def manifest_of(bundle):
    return json.loads(zipfile.ZipFile(io.BytesIO(bundle)).read("manifest.json"))


def with_manifest(bundle, **claims):
    with zipfile.ZipFile(io.BytesIO(bundle)) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        new.writestr("manifest.json", json.dumps(manifest_of(bundle) | claims))
        new.writestr("events/000001.json", old.read("events/000001.json"))
    return content


@pytest.fixture(scope="module")
def source(service, tmp_path_factory):
    """A backup of trials in each status, and what happened to them after it."""
    folder = tmp_path_factory.mktemp("source")
    with new_place(service, folder / "data") as settings, running(settings) as unit:
        trials = {name: unit.draft() for name in STATUSES}
        for name, statuses in STATUSES.items():
            trials[name].become(*statuses)
        plan = {"looks": [0.1, 0.2, 1]}
        trials["open"] = trial = unit.trial(design={"method": "complete"}, sample_size=40, monitoring=plan)
        enroll(trial, "kept", 3)
        trial.record("kept0", "alive")
        trial.look(1, reason="a test")
        report = trial.board.get("/looks/1/report").content
        trials["forged"] = unit.trial()
        sql(url_of(settings), "UPDATE trials SET head_signature = 'x' WHERE id = %s", [trials["forged"].id])
        trials["unreadable"] = unit.trial()
        foreign = MasterKey(MASTER_KEY).encrypt(bytes(32))
        sql(
            url_of(settings),
            "UPDATE trials SET encrypted_key = %s WHERE id = %s",
            [foreign, trials["unreadable"].id],
        )
        before = timestamp(now())
        back_up(settings, folder / "backup.zip")
        enroll(trial, "lost", 5)
        yield {
            "file": folder / "backup.zip",
            "report": report,
            "before": before,
            "after": timestamp(now()),
            **trials,
        }


def test_a_trial_restored_twice_draws_what_nobody_saw_and_verifies(source, place, elsewhere, tmp_path, run):
    seen = draws_of(source["open"])
    assert "has a new key" in run(place, "restore", source["file"])
    with running(place) as unit:
        trial = moved(source["open"], unit)
        enroll(trial, "second", 2)
        run(place, "key", "add")
    # It would stop the rotation.
    sql(url_of(place), "UPDATE trials SET encrypted_key = NULL WHERE id = %s", [source["unreadable"].id])
    run(place, "key", "rotate", "--yes")
    back_up(place, tmp_path / "again.zip")
    restore(elsewhere, operator(), tmp_path / "again.zip")
    with running(elsewhere) as unit:
        trial = moved(source["open"], unit)
        enroll(trial, "third", 3)
        draws = draws_of(trial)
        assert draws[:3] == seen[:3]
        assert not set(draws[3:]) & set(seen)
        assert trial.board.get("/looks/1/report").content == source["report"]
        trial.record("third0", "dead")
        trial.look(2, reason="a test")
        closed = text_of(trial.board.get("/looks/2/report", edition="closed"))
        assert "restored from a backup 2 times" in closed
        assert closed.count("From a new key") == 2
        page = signed_in(unit, "auditor").get(f"/trials/{trial.id}/audit", type="backup_restored")
        assert text_of(page).count("the trial got a new key") == 2
        assert 'value="backup_restored"' in page.text
        early = bundle_of(trial.statistician)
        trial.become("closed", "locked")
        trial.assert_verifies()
        bundle = bundle_of(trial.auditor)
        committed = [
            event["data"]["key_commitment"]
            for event in trial.events(type=["trial_opened", "backup_restored"])
        ]

    assert [manifest_of(early).get(name) for name in ("format", "key", "later_keys")] == [1, None, None]
    assert verify_bundle(io.BytesIO(early)).valid
    manifest = manifest_of(bundle)
    first, (second, third) = manifest["key"], manifest["later_keys"]
    assert [sha256(bytes.fromhex(key)).hexdigest() for key in (first, second, third)] == committed
    for sequence, key in enumerate([first] * 3 + [second] * 2 + [third] * 3, 1):
        mac = hmac.digest(bytes.fromhex(key), sequence.to_bytes(8, "big") + bytes(8), "sha256")
        assert draws[sequence - 1] == (int.from_bytes(mac[:8], "big") >> 11) / 2**53
    result = verify_bundle(io.BytesIO(bundle))
    assert (manifest["format"], result.valid, "draws" in result.checks) == (2, True, True)
    for claims, failing in [
        ({"later_keys": [third, second]}, {"key_commitment", "draws"}),
        ({"later_keys": [second]}, {"key_commitment", "draws"}),
        ({"later_keys": [], "format": 1}, {"key_commitment", "draws"}),
        ({"later_keys": [second, third, first]}, {"key_commitment"}),
    ]:
        assert {
            problem.check for problem in verify_bundle(with_manifest(bundle, **claims)).problems
        } == failing
    for claims in ({"format": 1}, {"key": None}):
        with pytest.raises(BadBundle, match="later_keys"):
            verify_bundle(with_manifest(bundle, **claims))


def test_with_keep_draws_the_trial_draws_as_it_would_have_and_the_log_says_so(source, place, run):
    assert "draws that were already used" in run(place, "restore", source["file"], "--keep-draws")
    with running(place) as unit:
        trial = moved(source["open"], unit)
        enroll(trial, "again", 5)
        assert draws_of(trial) == draws_of(source["open"])
        (event,) = trial.events(type="backup_restored")
        assert "key_commitment" not in event["data"]
        trial.assert_verifies()


@pytest.fixture(scope="module")
def restored(source, service, tmp_path_factory):
    with new_place(service, tmp_path_factory.mktemp("restored")) as settings:
        assert restore(settings, operator(), source["file"]).unreadable == [source["unreadable"].id]
        with running(settings) as unit:
            yield lambda name: moved(source[name], unit)


@pytest.mark.parametrize(("status", "new_key"), [("draft", False), ("paused", True), ("locked", False)])
def test_every_trial_logs_the_restore_but_drafts_and_locked_ones_get_no_key(restored, status, new_key):
    (event,) = restored(status).events(type="backup_restored")
    assert ("key_commitment" in event["data"]) == new_key
    restored(status).assert_verifies()


def test_a_locked_trial_keeps_its_bundle_format_and_cannot_be_given_a_key(source, restored):
    then, bundle = manifest_of(bundle_of(source["locked"].auditor)), bundle_of(restored("locked").auditor)
    assert manifest_of(bundle) | {"events": 0, "head": 0} == then | {"events": 0, "head": 0}
    assert verify_bundle(io.BytesIO(bundle)).valid
    log = [Event(**event) for event in restored("locked").events()]
    forged = BackupRestored(
        backup_created_at=log[0].at, backup_digest="", software_version="", key_commitment="0"
    )
    log.append(forged.append_to(Chain(log[-1].number, log[-1].hash), now(), log[0].actor))
    (problem,) = LogCheck(sealed=True).run(log.copy).report().problems
    assert (problem.check, problem.event) == ("order", len(log))


def test_a_new_key_does_not_sign_a_head_that_the_service_never_signed(restored):
    assert [problem["check"] for problem in restored("forged").verification()["problems"]] == ["signature"]


def test_a_trial_whose_key_cannot_be_read_is_left_as_it_was(source, restored):
    assert restored("unreadable").stored() == source["unreadable"].stored()


@pytest.mark.parametrize("status", ["draft", "paused"])
def test_an_assignment_is_taken_from_the_lost_time_in_which_the_trial_may_have_opened(
    source, restored, status
):
    trial = restored(status)
    trial.become("open")
    refusal(trial.try_manual("P1", "control", assigned_at=source["before"]), 409, "trial-not-open")
    trial.manual("P1", "control", assigned_at=source["after"])
    trial.assert_verifies()
