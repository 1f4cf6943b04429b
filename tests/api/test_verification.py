"""Tampering as a database superuser, and bundles."""

import io
import json
import zipfile

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from app.audit.bundle import BadBundle, verify_bundle
from app.audit.verification import probabilities
from app.store.chain import START, hash_of, seal_of
from tests.support.bundles import bundle_of, rewritten
from tests.support.client import refusal
from tests.support.designs import run_history
from tests.support.processes import urnwise

BINARY = {"outcome": {"type": "binary"}}


@pytest.fixture
def trial(unit):
    trial = unit.trial(blinding="double")
    run_history(trial, BINARY, range(6))
    return trial


def as_superuser(trial, *statements):
    with psycopg.connect(make_conninfo(trial.unit.service.database.url, user="postgres")) as connection:
        connection.execute("SET session_replication_role = replica")  # turns the triggers off
        for statement in statements:
            text, values = statement if isinstance(statement, tuple) else (statement, {})
            connection.execute(text, {"trial": trial.id, **values})


def rehash(events):
    previous = START
    for event in events:
        event["seal"] = seal_of(event) if event["sealed"] else event["seal"]
        event["previous"] = previous
        event["hash"] = previous = hash_of(event)
    return events


def store_rehashed(trial, change):
    events = trial.events()
    change(events)
    rewrite = (
        "UPDATE events SET sealed = %(sealed)s, seal = %(seal)s, previous = %(previous)s, hash = %(hash)s "
        "WHERE log = %(trial)s AND number = %(number)s"
    )
    as_superuser(
        trial,
        ("DELETE FROM events WHERE log = %(trial)s AND number > %(number)s", events[-1]),
        *((rewrite, event | {"sealed": json.dumps(event["sealed"])}) for event in rehash(events)),
        ("UPDATE trials SET head = %(hash)s, events = %(number)s WHERE id = %(trial)s", events[-1]),
    )


def checks_failed(result):
    return {problem["check"] for problem in result["problems"]}


def test_an_honest_trial_passes_every_check_and_a_blinded_auditor_learns_nothing(trial):
    before, result = trial.stored(), trial.verification()
    assert (result["valid"], result["events"], result["first_bad_event"]) == (True, 12, None)
    assert result["head"] == trial.auditor.everything("/audit")[-1]["hash"]
    assert {
        "chain",
        "probabilities",
        "draws",
        "key_commitment",
        "stored_state",
        "stored_participants",
    } <= set(result["checks"])
    assert trial.stored() == before


def test_a_draft_verifies(unit):
    unit.draft().assert_verifies()


EVENT = "WHERE log = %(trial)s AND number = "


@pytest.mark.parametrize(
    ("statements", "first_bad"),
    [
        ([f"UPDATE events SET at = at + '1 day' {EVENT}5"], 5),
        ([f"UPDATE events SET at = 'infinity' {EVENT}5"], 5),
        ([f"UPDATE events SET data = '[]' {EVENT}4"], 4),
        ([f"UPDATE events SET data = '{{}}' {EVENT}2"], 2),
        ([f"UPDATE events SET sealed = '{{\"value\": 1e999}}' {EVENT}6"], 6),
        ([f"UPDATE events SET sealed = 'null' {EVENT}3"], 3),
        ([f"DELETE FROM events {EVENT}7"], 7),
        ([f"DELETE FROM events {EVENT}1"], 1),
        ([f"DELETE FROM events {EVENT}12"], 12),
        ([f"UPDATE events SET number = {new} {EVENT}{old}" for old, new in ((4, 99), (5, 4), (99, 5))], 4),
    ],
)
def test_a_changed_removed_or_reordered_event_is_named(trial, statements, first_bad):
    as_superuser(trial, *statements)
    result = trial.verification()
    assert (result["valid"], result["first_bad_event"]) == (False, first_bad)
    assert not any(word in json.dumps(result) for word in ("control", "treatment", "alive", "dead"))


def test_an_appended_event_is_caught_even_with_right_hashes(trial):
    last = trial.auditor.everything("/audit")[-1]
    forged = last | {"number": 13, "type": "unblinded_read", "previous": last["hash"]}
    insert = (
        "INSERT INTO events SELECT log, 13, version, 'unblinded_read', at, actor, participant, data, sealed, seal, "
        f"hash, %(hash)s, texts FROM events {EVENT}12"
    )
    as_superuser(trial, (insert, {"hash": hash_of(forged)}))
    assert trial.verification()["first_bad_event"] == 13
    assert "verification" in refusal(trial.try_enroll("next"), 503)
    as_superuser(
        trial,
        ("UPDATE trials SET events = 13, head = %(hash)s WHERE id = %(trial)s", {"hash": hash_of(forged)}),
    )
    trial.enroll("next")
    assert checks_failed(trial.verification()) == {"signature"}


def flip_arm(events):
    sealed = events[3]["sealed"]
    sealed["arm"] = {"control": "treatment", "treatment": "control"}[sealed["arm"]]


def flip_arm_and_draw(events):
    flip_arm(events)
    events[3]["sealed"]["draws"] = [0.0 if events[3]["sealed"]["arm"] == "control" else 0.999]


def flip_arm_and_probabilities(events):
    flip_arm(events)
    sealed = events[3]["sealed"]
    sealed["probabilities"] = {arm: float(arm == sealed["arm"]) for arm in sealed["probabilities"]}


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (flip_arm, "probabilities"),
        (flip_arm_and_draw, "draws"),
        (flip_arm_and_probabilities, "probabilities"),
    ],
)
def test_a_changed_arm_is_caught_with_the_whole_chain_rehashed(trial, change, check):
    trial.become("closed", "locked")
    forged = rewritten(bundle_of(trial.auditor), lambda events: (change(events), rehash(events)))
    offline = verify_bundle(io.BytesIO(forged)).model_dump()
    store_rehashed(trial, change)
    for result in (offline, trial.verification()):
        assert result["first_bad_event"] == 4
        assert check in {problem["check"] for problem in result["problems"] if problem["event"] == 4}
        assert "chain" not in checks_failed(result)


@pytest.mark.parametrize(
    ("statement", "check"),
    [
        (
            "UPDATE participants SET arm = 'other' WHERE trial = %(trial)s AND sequence = 2",
            "stored_participants",
        ),
        ("UPDATE participants SET outcome = NULL WHERE trial = %(trial)s", "stored_participants"),
        (
            "UPDATE participants SET folded_id = 'x' WHERE trial = %(trial)s AND sequence = 2",
            "stored_participants",
        ),
        ("DELETE FROM participants WHERE trial = %(trial)s AND sequence = 2", "stored_participants"),
        (
            "UPDATE trials SET state = set_byte(state, length(state) - 1, 65) WHERE id = %(trial)s",
            "stored_state",
        ),
        ("UPDATE trials SET state = 'x' WHERE id = %(trial)s", "stored_state"),
        ("UPDATE trials SET status = 'locked' WHERE id = %(trial)s", "stored_state"),
        (
            "UPDATE trials SET definition = replace(definition::text, '1000', '999')::json WHERE id = %(trial)s",
            "stored_state",
        ),
        ("UPDATE trials SET encrypted_key = 'x' WHERE id = %(trial)s", "key_commitment"),
    ],
)
def test_what_is_stored_is_compared_with_the_log(trial, statement, check):
    as_superuser(trial, statement)
    assert checks_failed(trial.verification()) == {check}


@pytest.mark.parametrize("width", [1, 2, 100])
def test_each_draw_is_checked_against_the_data_as_it_stood(trial, monkeypatch, width):
    monkeypatch.setattr(probabilities, "_WIDEST", width)
    for row in trial.site.everything("/participants", awaiting_outcome=False):
        trial.correct(row["id"], "dead" if row["outcome"] == "alive" else "alive", row["outcome"])
        trial.enroll(f"after {row['id']}")
    trial.assert_verifies()

    def shift_last(events):
        events[-1]["sealed"]["probabilities"]["treatment"] += 1e-4

    store_rehashed(trial, shift_last)
    assert trial.verification()["first_bad_event"] == 20


def test_a_bundle_holds_only_what_its_reader_may_see(trial):
    def checks(caller):
        result = verify_bundle(io.BytesIO(bundle_of(caller)))
        assert result.valid
        return set(result.checks)

    assert checks(trial.auditor) == {"chain", "order"}
    assert checks(trial.statistician) == {"chain", "order", "seals", "probabilities"}
    trial.become("closed", "locked")
    assert checks(trial.auditor) == {"chain", "order", "seals", "probabilities", "draws", "key_commitment"}


def test_the_command_catches_a_cut_off_tail_with_a_noted_head(trial, tmp_path):
    head, whole, cut = trial.verification()["head"], tmp_path / "whole.zip", tmp_path / "cut.zip"
    trial.enroll("later")
    whole.write_bytes(bundle_of(trial.auditor))
    cut.write_bytes(rewritten(whole.read_bytes(), lambda events: events.__delitem__(slice(10, None))))
    assert verify_bundle(cut.open("rb")).valid
    passed, failed = urnwise("verify", whole, "--head", head), urnwise("verify", cut, "--head", head)
    assert (passed.returncode, failed.returncode) == (0, 1)
    assert "no sealed parts" in passed.stdout
    assert "cut short" in failed.stdout


def test_what_is_not_a_bundle_is_refused():
    def archive(files):
        with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as made:
            for name, text in files.items():
                made.writestr(name, text)
        return content

    for file, words in [
        (io.BytesIO(b"not a zip"), "not a readable"),
        (archive({"other.json": "{}"}), "manifest.json"),
        (archive({"manifest.json": '{"format": 2}'}), "format"),
        (archive({"manifest.json": "[" * 100_000}), "not a readable"),
        (archive({"manifest.json": " " * 17_000_000}), "16 MB"),
    ]:
        with pytest.raises(BadBundle, match=words):
            verify_bundle(file)
