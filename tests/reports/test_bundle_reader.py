import io
import json
import tracemalloc
import zipfile
from copy import deepcopy
from functools import reduce
from operator import getitem

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from app.audit.bundle import BadBundle, verify_bundle
from app.audit.verification.findings import MAX_PROBLEMS
from app.audit.verification.log import LogValidator
from app.store.chain import START, digest, hash_of
from tests.support.bundles import bundle_of, rewritten
from tests.support.client import body

TEXT = st.sampled_from(
    ["", "\x1b[2J", "\x9b\u202e", "\ud800", "\0", "open", "trial_opened", "site_added", "control"]
)
NUMBERS = st.sampled_from([0, -1, 1, 2, 0.5, 1e308, 2**63, 10**400, float("nan"), float("inf")])
JSON = st.recursive(
    st.none() | st.booleans() | NUMBERS | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)
PLACE = st.integers(0, 10**6).map(lambda number: number * 7919)


@pytest.fixture(scope="module")
def bundle(unit):
    trial = unit.trial(sites=["paris"], strata=["site"], monitoring={"looks": [0.5, 1]})
    for participant in ("P1", "P2"):
        trial.record(trial.enroll(participant, "paris")["id"], "alive")
    trial.correct("P1", "dead", "alive")
    body(trial.admin.post("/sites", {"name": "lyon"}), 201)
    trial.enroll("P3", "lyon")
    trial.look(1, reason="early")
    body(trial.try_close("control", {"site": "paris"}), 201)
    trial.become("closed", "locked")
    content = bundle_of(trial.statistician)
    assert is_valid(content)
    return content


def is_valid(content):
    """Anything but BadBundle or a result that can be printed fails the test."""
    try:
        result = verify_bundle(io.BytesIO(content))
    except BadBundle as error:
        messages, valid = [str(error)], False
    else:
        result.model_dump_json()
        messages, valid = [result.head, *(problem.message for problem in result.problems)], result.valid
    assert all(message.isprintable() and len(message) < 400 for message in messages)
    return valid


def files_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in files.items():
            archive.writestr(name, file)
    return content.getvalue()


def paths(document):
    keys = (
        document if isinstance(document, dict) else range(len(document)) if isinstance(document, list) else ()
    )
    return [(key, *rest) for key in keys for rest in [(), *paths(document[key])]]


def replace(document, place, value):
    """Returns the path, and what stood there."""
    *parents, key = path = (every := paths(document))[place % len(every)]
    holder = reduce(getitem, parents, document)
    before, holder[key] = holder[key], deepcopy(value)
    return path, before


def rehash(events):
    """As a forger would, so that the checks behind the chain are reached."""
    previous = START
    for event in events:
        try:
            event |= {"previous": previous, "seal": digest(event["sealed"])}
            previous = event["hash"] = hash_of(event)
        except (KeyError, TypeError, ValueError):
            return


def with_events(bundle, change, **claims):
    files = files_of(bundle)
    manifest, events = map(json.loads, files.values())
    change(events)
    return zipped(dict(zip(files, map(json.dumps, [manifest | claims, events]), strict=True)))


@given(st.binary() | st.binary(min_size=18).map(b"PK\x05\x06".__add__))
def test_arbitrary_bytes_are_not_a_bundle(content):
    assert not is_valid(content)


@given(st.integers(-250, 100) | PLACE, st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_archive_is_valid_only_if_its_files_are_intact(bundle, place, inserted, removed):
    place %= len(bundle)
    damaged = bundle[:place] + inserted + bundle[place + removed :]
    assert not is_valid(damaged) or files_of(damaged) == files_of(bundle)


@settings(max_examples=50)
@given(PLACE, JSON)
def test_a_changed_event_is_never_valid(bundle, place, value):
    assert not is_valid(with_events(bundle, lambda events: assume(replace(events, place, value)[1] != value)))


@settings(max_examples=50)
@given(PLACE, JSON)
def test_a_forgery_with_fresh_hashes_gives_a_result_or_a_refusal(bundle, place, value):
    is_valid(with_events(bundle, lambda events: (replace(events, place, value), rehash(events))))


@settings(max_examples=30)
@given(st.sampled_from(["format", "trial", "rehearsal", "events", "head", "sealed"]), JSON)
def test_a_changed_manifest_is_never_valid(bundle, name, value):
    assume(json.loads(files_of(bundle)["manifest.json"])[name] != value)
    assert not is_valid(with_events(bundle, lambda events: None, **{name: value}))


def test_a_manifest_cannot_excuse_sealed_parts_from_their_check(bundle):
    assert not is_valid(
        with_events(bundle, lambda events: events[2]["sealed"].update(arm="other"), sealed=False)
    )


@pytest.mark.parametrize("head", ["\ud800", "\x1b[2J", "0" * 10**5], ids=["surrogate", "escape", "long"])
def test_a_forged_head_is_not_repeated(bundle, head):
    assert not is_valid(rewritten(bundle, lambda events: events[-1].update(hash=head)))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (lambda: ["[" + "{}," * 100_000 + "{}]"], "format"),
        (lambda: ["[" * 100_000], "readable"),
        (lambda: [" " * 16_000_001], "16 MB"),
    ],
)
def test_a_small_hostile_bundle_is_refused_in_little_memory(bundle, files, cause):
    content = zipped(
        files_of(bundle) | {f"events/{number:06}.json": file for number, file in enumerate(files(), 1)}
    )
    tracemalloc.start()
    try:
        with pytest.raises(BadBundle, match=cause):
            verify_bundle(io.BytesIO(content))
        assert tracemalloc.get_traced_memory()[1] < 60_000_000
    finally:
        tracemalloc.stop()


def test_what_would_unpack_or_parse_to_something_huge_is_not_read(bundle):
    with pytest.raises(BadBundle, match="more values"):
        verify_bundle(
            io.BytesIO(zipped(files_of(bundle) | {"events/000001.json": "[" + "[]," * 10**6 + "0]"}))
        )
    with pytest.raises(BadBundle, match="times its size"):
        verify_bundle(io.BytesIO(zipped(files_of(bundle) | {"events/000002.json": bytes(45_000_000)})))


def test_forged_events_cannot_have_the_definition_parsed_without_end(bundle, monkeypatch):
    def repeat_the_site(events):
        events[-3:] = [event for event in events if event["type"] == "site_added"] * 100

    followed, check = [], LogValidator.check
    monkeypatch.setattr(LogValidator, "check", lambda *given: followed.append(1) or check(*given))
    assert not is_valid(with_events(bundle, repeat_the_site))
    assert 0 < len(followed) < 2 * MAX_PROBLEMS
