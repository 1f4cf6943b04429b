"""What every event type must do. A type joins these tests by being registered."""

import json
import re
import zipfile
from dataclasses import fields
from datetime import UTC, datetime
from typing import Literal, get_args, get_origin

import pytest

from app.audit.events import TrialCreated
from app.audit.payload import EVENT_TYPES, Payload, ServiceEvent, TimelineEvent, timeline_of
from app.audit.replay import Corrections, Replay, steps_of
from app.audit.verification.log import LogCheck
from app.methods.codec import dump_state
from app.protocol.trial import Trial
from app.store.chain import Chain, Event, hash_of, seal_of
from app.web.entries import entry_of
from tests.support.client import definition
from tests.support.processes import ROOT
from tests.upgrades.releases import FOLDER, VERSIONS

AT = datetime(2026, 3, 1, tzinfo=UTC)
ACTOR = {"token_id": None, "name": "the admin", "role": "admin", "on_behalf_of": None}
TRIAL = Trial.parse(definition(sites=["paris"]))
MALFORMED = "does not have the form"

every_type = pytest.mark.parametrize("kind", EVENT_TYPES.values(), ids=EVENT_TYPES)


def value_of(hint, text):
    if get_origin(hint) is Literal:
        return get_args(hint)[0]
    plain = {str: text, int: 7, float: 0.25, bool: True, dict: {text: text}, list: [text]}
    found = plain.get(get_origin(hint) or hint)
    return value_of(get_args(hint)[0], text) if found is None else found


def example(kind, primary=False):
    """Every field is filled in, and each text says whether it is sealed."""
    values = {}
    for field in fields(kind):
        text = f"{'secret' if field.name in kind.sealed_fields else 'public'} {field.name}"
        values[field.name] = value_of(field.type, AT.isoformat() if field.name.endswith("_at") else text)
    if "outcome" in values and primary:
        values["outcome"] = None
    return kind(**values | ({"definition": TRIAL.document()} if "definition" in values else {}))


def log_with(payload):
    chain = Chain()
    return [one.append_to(chain, AT, ACTOR) for one in (TrialCreated(definition=TRIAL.document()), payload)]


def event_of(kind, primary=False):
    return log_with(example(kind, primary))[-1]


@every_type
def test_it_reads_back_as_it_was_written(kind):
    stored = Event.model_validate_json(event_of(kind).model_dump_json())
    assert vars(kind.read(stored)) == {"participant": None} | vars(example(kind))
    assert (stored.seal, stored.hash) == (seal_of(vars(stored)), hash_of(vars(stored)))


@every_type
def test_it_has_a_sentence_with_and_without_its_sealed_part(kind):
    event = event_of(kind)
    blinded = event.without_sealed()
    for entry in map(entry_of, (event, blinded)):
        assert MALFORMED not in entry.sentence
        assert re.fullmatch(r"[^{}]+[^.]\.", entry.sentence)
        assert "None" not in entry.sentence
    assert "secret" not in blinded.model_dump_json()


@every_type
def test_the_reference_says_what_is_public_and_what_is_sealed(kind):
    rows = [line.split("|") for line in (ROOT / "docs/reference/audit.md").read_text().splitlines()]
    ((names, public, sealed),) = (
        [set(re.findall(r"`(\w+)`", cell)) for cell in row[1:4]]
        for row in rows
        if len(row) == 5 and f"`{kind.type_name}`" in row[1]
    )
    assert public == {field for name in names for field in EVENT_TYPES[name].public_fields}
    assert sealed == set(kind.sealed_fields)


@every_type
@pytest.mark.parametrize("part", ["data", "sealed"])
def test_a_tampered_part_is_a_finding_and_can_still_be_shown(kind, part):
    first, event = log_with(example(kind))
    stored = getattr(event, part)
    for forged in [None, 5, [], *(stored | {name: value} for name in stored for value in (None, [[]], -1))]:
        log = [first, event.model_copy(update={part: forged})]
        problems = LogCheck(sealed=True).run(log.copy).report().problems
        assert (2, "chain" if part == "data" else "seals") in [(one.event, one.check) for one in problems]
        assert entry_of(log[1]).sentence


@every_type
def test_replay_and_rerandomization_heed_it_only_if_it_steers_allocation(kind):
    def changes_state(event):
        replay = Replay(TRIAL, Corrections())
        return dump_state(replay.allocator.state) != dump_state(replay.run([event]).allocator.state)

    for heeds in (changes_state, lambda event: any(steps_of(TRIAL, Corrections(), [event]))):
        try:
            heeded = heeds(event_of(kind, primary=True))
        except (LookupError, ValueError):  # it looked for the example's arm or participant
            heeded = True
        assert heeded == kind.steers_allocation


@every_type
def test_it_starts_a_phase_only_if_it_shapes_the_timeline(kind):
    phase = timeline_of(log_with(example(kind))).at_event(2)
    assert phase.event == (2 if issubclass(kind, TimelineEvent) else 1)


@every_type
def test_the_api_filters_by_it(unit, kind):
    assert unit.caller("auditor").get("/audit", type=kind.type_name, limit=1).status_code == 200


def test_only_events_that_change_no_data_may_follow_the_lock():
    allowed = {name for name, kind in EVENT_TYPES.items() if kind.allowed_after_lock}
    assert allowed == {
        "unblinded_read",
        "participant_unblinded",
        "access_refused",
        "backup_restored",
        "text_redacted",
    }


# Texts that the service writes, or takes from a list. Redaction reaches no others than `reason` and the ids.
NOT_FREE_TEXT = """
    analysis arm assigned_at backup_created_at backup_digest category code covariates cutoff_hash definition
    design_digest eligibility issued_by job key_commitment outcome previous previous_site probabilities reports
    request request_id result sequences site software_version statistics_digest stratum trial value vouchers what
"""


def holds_text(hint):
    return hint is str or (get_origin(hint) is not Literal and any(map(holds_text, get_args(hint))))


@every_type
def test_free_text_in_a_trial_s_log_can_be_redacted(kind):
    """Name a field of free text `reason`. If a new field holds none, add it to NOT_FREE_TEXT."""
    if issubclass(kind, ServiceEvent) and not kind.in_trial_logs:
        return
    covered = {place.rpartition(".")[2] for place in event_of(kind).texts}
    assert {field.name for field in fields(kind) if holds_text(field.type)} <= covered | set(
        NOT_FREE_TEXT.split()
    )


def test_a_name_cannot_be_taken_twice():
    with pytest.raises(TypeError, match="twice"):

        class Again(Payload, name="site_added"):
            pass


@pytest.mark.parametrize("version", VERSIONS)
def test_what_a_release_stored_is_written_again_byte_for_byte(version):
    with zipfile.ZipFile(FOLDER / version / "backup.zip") as backup:
        rows = backup.read("tables/events.copy").decode().replace("\\\\", "\\").splitlines()
    assert rows
    for row in rows:
        _, _, _, name, _, _, participant, data, sealed, *_ = row.split("\t")
        kind, salt = EVENT_TYPES[name], {"salt": json.loads(sealed)["salt"]}
        values = json.loads(data) | json.loads(sealed) | {"participant": participant}
        payload = kind(**{field.name: values[field.name] for field in fields(kind) if field.name in values})
        event = payload.append_to(Chain(), AT, ACTOR)
        for then, now in ((data, event.data), (sealed, event.sealed | salt)):
            assert json.dumps(now) == json.dumps(json.loads(then))
