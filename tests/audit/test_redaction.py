"""Redacting a name: where it must be gone, what must still hold, and forgeries."""

import io
import json
import re
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import psycopg
import pytest

from app.accounts.permissions import Action, Actor
from app.audit.bundle import verify_bundle
from app.audit.events import TextRedacted
from app.cli.operator import operator
from app.common.errors import Unavailable
from app.jobs.worker import Worker
from app.operations import rotation
from app.operations.backups import back_up, restore
from app.operations.startup import key_place
from app.store import events as stored_events
from app.store import looks
from app.store.chain import Chain, Event
from app.store.tables import metadata
from app.trials import outcomes, redactions
from app.trials.audit import write_bundle
from tests.api.test_verification import as_superuser, checks_failed
from tests.operations.places import new_place, running
from tests.support.bundles import bundle_of, rewritten
from tests.support.by_the_page import HASHED, as_hashed, check_by_the_page, digest
from tests.support.client import RunningTrial, body, refusal
from tests.support.console import signed_in, text_of
from tests.support.databases import sql
from tests.upgrades.releases import FOLDER, assert_kept, carry_on, restored, stored

NAME, OTHER_NAME = "Zoë Quillfeather", "Wrenhollow"
FOUND = re.compile(rb"quillfeather|wrenhollow", re.IGNORECASE)
WHY = "A name was typed"
LATER_TYPES = ["screening_recorded", "participant_transferred"]


def redact(trial, participant=None, new_id=None, events=(), reason=WHY):
    request = {"participant": participant, "new_id": new_id, "events": list(events), "reason": reason}
    return trial.admin.post("/redactions", request)


def numbers(trial, **filters):
    return [event["number"] for event in trial.auditor.everything("/audit", **filters)]


def offline(bundle, head=None):
    return verify_bundle(io.BytesIO(bundle), head)


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def tables_with_a_name(unit):
    """Bytes are written in hexadecimal, so they are searched as bytes."""
    url = unit.service.database.url
    return {
        table
        for table in metadata.tables
        for row in sql(url, f"SELECT * FROM {table}")
        if any(FOUND.search(cell if isinstance(cell, bytes) else str(cell).encode()) for cell in row)
    }


def downloads_with_a_name(trial):
    paths = [
        "/participants",
        "/export",
        "/audit?limit=1000",
        "/audit/export",
        "/looks",
        "/closures",
        "/statistics",
    ]
    paths += [f"/looks/1/report?edition={edition}" for edition in ("open", "closed")]
    replies = {path: trial.statistician.get(path) for path in paths}
    assert all(reply.status_code == 200 for reply in replies.values())
    files = {path: reply.content for path, reply in replies.items()}
    files["/audit/bundle"] = unzipped(bundle_of(trial.statistician))
    return {path for path, content in files.items() if FOUND.search(content)}


def with_names(trial):
    """The name is an id, another participant's `duplicate_of`, and in reasons of every kind."""
    for number, participant in enumerate([NAME, "P2", "P3", "P4"]):
        trial.enroll(participant, "north")
        trial.record(participant, ["alive", "dead"][number % 2])
    body(trial.report(NAME, "dead", previous="alive", reason="QUILLFEATHER's chart was misread"))
    body(trial.deviate("P2", "duplicate", duplicate_of=NAME, reason="The same as zoë  quillfeather."), 201)
    body(trial.deviate(NAME, "withdrawn", reason="moved away"), 201)
    body(trial.site.post("/unblindings", {"participant": NAME, "reason": f"{NAME} is in shock"}), 201)
    body(trial.statistician.get(f"/participants/{NAME}"))
    return trial


@pytest.fixture
def trial(unit):
    """Its events: 3 and 4 enroll NAME and give the outcome, 5 to 10 are the others', 11 to 15 follow."""
    return with_names(unit.trial(sites=["north"], design={"method": "complete"}))


def test_the_name_leaves_everything_and_all_else_stays(service, tmp_path):
    with new_place(service, tmp_path / "first") as place, running(place) as unit:
        plan = {"looks": [0.5, 1], "min_outcomes": 2}
        trial = with_names(unit.trial(sites=["north", "south"], blinding="double", monitoring=plan))
        trial.look(1, reason=f"Mr {OTHER_NAME} died")
        body(trial.try_close("control", {"sex": "M"}, f"after {NAME}"), 201)
        body(trial.statistician.post("/looks/1/rerandomizations", {"repeats": 19}), 202)
        assert Worker(unit.service).run_one()
        body(trial.site.post("/screenings", {"site": "north", "reason": f"the twin of {NAME}"}), 201)
        body(
            trial.admin.post("/transfers", {"participant": NAME, "site": "south", "reason": f"{NAME} moved"}),
            201,
        )
        trial.become("closed", "locked")
        assert len(downloads_with_a_name(trial)) == 8
        assert tables_with_a_name(unit) == {"events", "participants", "reports"}
        before, figures = (
            trial.events(),
            [body(trial.statistician.get(path)) for path in ("/statistics", "/state")],
        )
        record, head = body(trial.statistician.get(f"/participants/{NAME}")), trial.verification()["head"]
        opened = trial.admin.get("/looks/1/report").content

        done = body(redact(trial, NAME, "P1", [11, *numbers(trial, type="look_taken")]), 201)

        assert done["reason_events"] == [11, 12, 14, 16, 17, *numbers(trial, type=LATER_TYPES)]
        assert done["reports"] == ["look-1-closed-rerandomized.html"]
        assert downloads_with_a_name(trial) == tables_with_a_name(unit) == set()
        assert trial.admin.get("/looks/1/report").content == opened
        assert body(trial.statistician.get("/participants/P1")) == record | {"id": "P1"}
        assert [body(trial.statistician.get(path)) for path in ("/statistics", "/state")] == figures
        after = trial.events()
        assert [as_hashed(event) for event in after[: len(before)]] == [as_hashed(event) for event in before]
        assert check_by_the_page(after) == []
        logged = after[done["event"] - 1]
        assert (logged["actor"]["name"], logged["data"]["reason"]) == ("the admin", WHY)
        result = trial.verification()
        assert (result["problems"], result["redactions"], result["vouched"]) == ([], [done["event"]], [])
        assert {"redactions", "signature"} <= set(result["checks"])
        assert offline(bundle_of(trial.auditor), head).problems == []
        back_up(place, tmp_path / "backup.zip")
    assert not FOUND.search(unzipped((tmp_path / "backup.zip").read_bytes()))


def test_nothing_that_stays_can_confirm_a_guess(trial):
    before = trial.events()
    assert "sealed.reason" not in json.dumps(trial.auditor.everything("/audit"))
    done = body(redact(trial, NAME, "P1"), 201)
    salts = [before[number - 1]["texts"]["sealed.reason"]["salt"] for number in done["reason_events"]]
    salts += [event["texts"]["participant"]["salt"] for event in before if event["participant"] == NAME]
    assert len(set(salts)) == 8
    left = json.dumps(trial.events())
    assert not any(salt in left for salt in salts)
    refusal(trial.statistician.get(f"/participants/{NAME}"), 404)
    assert numbers(trial, participant=NAME) == []
    assert offline(bundle_of(trial.auditor)).problems == []


def test_the_old_id_never_draws_again_even_after_a_new_master_key_and_a_restore(service, tmp_path):
    with new_place(service, tmp_path / "first") as place:
        with running(place) as unit:
            trial = unit.trial()
            first = trial.enroll(NAME)
            body(redact(trial, NAME, OTHER_NAME), 201)
            body(redact(trial, OTHER_NAME, "P1"), 201)
            assert tables_with_a_name(unit) == set()
            rotation.add_key(unit.service.database, key_place(place))
            rotation.rotate(unit.service.database, key_place(place), operator())
        back_up(place, tmp_path / "backup.zip")
    with new_place(service, tmp_path / "second") as place:
        restore(place, operator(), tmp_path / "backup.zip")
        with running(place) as unit:
            trial = RunningTrial(unit, trial.id)
            for old in (NAME, f" {NAME.upper()}", OTHER_NAME):
                assert body(trial.try_enroll(old)) == first | {"id": "P1"}
            assert not FOUND.search(refusal(trial.try_enroll(NAME, sex="M"), 409).encode())
            assert trial.enroll("P2")["sequence"] == 2
            file = f"participant,outcome\n{NAME},dead\nP1,dead\n"
            assert body(trial.site.request("POST", "/outcomes/import", content=file))["recorded"] == 1
            assert body(trial.report(NAME, "alive", previous="dead", reason="misread"))["participant"] == "P1"
            assert body(trial.deviate("P2", "duplicate", duplicate_of=NAME), 201)["duplicate_of"] == "P1"
            shock = {"participant": NAME, "reason": "shock"}
            assert body(trial.site.post("/unblindings", shock), 201)["arm"] == first["arm"]
            assert tables_with_a_name(unit) == set()
            trial.assert_verifies()


def test_it_is_safe_to_repeat_also_at_once(trial):
    with ThreadPoolExecutor(3) as pool:
        replies = list(pool.map(lambda _: redact(trial, NAME, "P1", [11]), range(3)))
    assert sorted(reply.status_code for reply in replies) == [200, 200, 201]
    assert (
        replies[0].json() == replies[1].json() == replies[2].json() == body(redact(trial, "P1", events=[11]))
    )
    assert len(numbers(trial, type="text_redacted")) == 1
    trial.assert_verifies()


def test_a_redaction_s_own_reason_can_be_redacted(trial):
    first = body(redact(trial, NAME, events=[11], reason=f"It named {OTHER_NAME}"), 201)
    body(redact(trial, NAME, events=[first["event"]]), 201)
    assert OTHER_NAME not in json.dumps(trial.events())
    trial.assert_verifies()
    assert offline(bundle_of(trial.auditor)).problems == []


def test_bad_requests_change_nothing(trial):
    body(redact(trial, "P4", "P5"), 201)
    before = trial.stored()
    for request, status, words in [
        ({"participant": NAME}, 422, "give a new id"),
        ({"new_id": "P1"}, 422, "participant"),
        ({"participant": "nobody", "new_id": "P1"}, 404, "no participant"),
        ({"participant": NAME, "new_id": "p2"}, 409, "in use"),
        ({"participant": NAME, "new_id": "P4"}, 409, "was once"),
        ({"participant": NAME, "new_id": NAME.upper()}, 422, "already"),
        ({"participant": NAME, "new_id": f"{NAME}-1"}, 422, "repeats the id"),
        ({"participant": NAME, "new_id": "P1", "reason": f"{NAME} is a name"}, 422, "repeats the id"),
        ({"participant": NAME, "events": [4]}, 422, "has no reason"),
        ({"participant": NAME, "events": [12]}, 422, "other than the one named"),
        ({"events": [11]}, 422, "other than the one named"),
        ({"participant": NAME, "new_id": "P1", "events": [11, 999]}, 422, "no event 999"),
    ]:
        assert words in refusal(redact(trial, **request), status)
    assert trial.stored() == before


def test_a_new_id_has_the_trial_s_format_and_the_old_one_need_not(unit):
    trial = unit.trial(id_format="AAA-999")
    trial.manual(NAME, "control")
    assert "form" in refusal(redact(trial, NAME, "P1"), 422)
    body(redact(trial, NAME, "HEP-001"), 201)
    assert body(trial.try_manual(NAME, "control"))["id"] == "HEP-001"


def test_an_admin_cannot_search_the_reasons_and_a_short_id_removes_none(trial):
    body(trial.deviate("P3", "withdrawn", reason="P3 had guessed the placebo"), 201)
    assert body(redact(trial, "P3", "placebo"), 201)["reason_events"] == []
    assert body(redact(trial, "placebo", "P5"), 201)["reason_events"] == []


@pytest.mark.parametrize("chosen", ["Verumab", "verumab is", "high dose"])
def test_an_id_that_names_an_arm_finds_no_reason(unit, chosen):
    trial = unit.trial(arms=["placebex", "verumab", "high dose B"], blinding="double")
    trial.enroll(chosen)  # an admin can take the site role
    body(trial.try_close("verumab", reason="verumab is worse than high dose B"), 201)
    assert body(redact(trial, chosen, "P1"), 201)["reason_events"] == []


def test_what_arrives_during_the_search_is_redacted_too(trial, monkeypatch):
    search = redactions._search

    def overtaken(view, request, begun):
        monkeypatch.undo()
        found = search(view, request, begun)
        body(trial.deviate("P3", "duplicate", duplicate_of=NAME, reason=f"see {NAME}"), 201)
        return found

    monkeypatch.setattr(redactions, "_search", overtaken)
    body(redact(trial, NAME, "P1", [11]), 201)
    assert not FOUND.search(json.dumps(trial.events()).encode())
    trial.assert_verifies()


def test_a_read_or_a_correction_that_is_overtaken_logs_the_new_id(service, trial, monkeypatch):
    with service.disclosing(
        Actor(None, "test", "statistician"), Action.READ_PARTICIPANTS, trial.id
    ) as change:
        row = change.participant(NAME)
        body(redact(trial, NAME, "P1", [11]), 201)
        change.log_read("participant", row)
    trial.enroll(OTHER_NAME, "north")
    ahead = outcomes._ahead

    def overtaken(*arguments):
        start = ahead(*arguments)
        body(redact(trial, OTHER_NAME, "P5"), 201)
        trial.record("P5", "dead")
        return start

    monkeypatch.setattr(outcomes, "_ahead", overtaken)
    trial.correct("P2", "alive", "dead")
    assert not FOUND.search(json.dumps(trial.events()).encode())
    trial.assert_verifies()


def test_a_bundle_that_is_overtaken_breaks_off_rather_than_look_forged(service, trial):
    _, content = write_bundle(service, Actor(None, "test", "auditor"), trial.id)
    body(redact(trial, NAME, "P1"), 201)
    with pytest.raises(Unavailable, match="redacted"):
        list(content)


def test_a_report_that_is_overtaken_is_not_kept(unit, monkeypatch):
    trial = with_names(unit.trial(sites=["north"], monitoring={"looks": [0.5, 1], "min_outcomes": 2}))
    trial.look(1, reason=OTHER_NAME)

    def overtaken(*_):
        body(redact(trial, events=[16]), 201)
        return OTHER_NAME.encode()

    monkeypatch.setattr("app.reports.board.render_report", overtaken)
    refusal(trial.board.get("/looks/1/report", edition="closed"), 503)
    with unit.service.database.transaction() as connection:
        assert looks.report_names(connection, trial.id) == []


def forged_redaction(events, participant, sequence, id_events=(), reason_events=(), vouchers=()):
    last, lists = (
        events[-1],
        {"id_events": [*id_events], "reason_events": [*reason_events], "vouchers": [*vouchers]},
    )
    chain = Chain(last["number"], last["hash"], {participant: sequence})
    payload = TextRedacted(participant=participant, **lists, reports=[], reason=WHY)
    events.append(payload.append_to(chain, datetime.now(UTC), last["actor"]).model_dump())


def remove(event, place):
    """As a redaction would."""
    *part, name = place.split(".")
    hashed = as_hashed(event)
    event["texts"][place] = (hashed[part[0]] if part else hashed)[name]


def change_outcome(events):
    events[10]["sealed"]["value"] = "alive"


def change_covariate(events):
    events[2]["data"]["covariates"]["age"] = 51


def hide_arm(events):
    events[13]["texts"]["sealed.arm"] = {"commitment": digest({})}
    events[13]["sealed"]["arm"] = "[redacted]"


def move_deviation(events):
    events[12]["participant"] = "P3"
    forged_redaction(events, "P3", 3, [13])


def move_deviation_and_its_number(events):
    events[12]["texts"]["participant"]["sequence"] = 3
    move_deviation(events)


def merge(events):
    for event in events[6:8]:
        remove(event, "participant")
        event["participant"] = "P1"
    forged_redaction(events, "P1", 3, [7, 8])


def rename_after_the_redaction(events):
    for event in events[:15]:
        event["participant"] = event["participant"] and event["participant"].replace("P1", "P9")
    events[11]["data"]["duplicate_of"] = "P9"


def rewrite_reason(events):
    events[10]["sealed"]["reason"] = "the sponsor asked"


def remove_reason_unlogged(events):
    remove(events[12], "sealed.reason")
    events[12]["sealed"]["reason"] = "[redacted]"


def put_commitment_for_reason(events):
    remove(events[12], "sealed.reason")
    events[12]["sealed"]["reason"] = events[12]["texts"].pop("sealed.reason")


def claim_what_was_not_removed(events):
    forged_redaction(events, "P1", 1, reason_events=[13])


def pass_off_as_version_1(events):
    event = events[12]
    del event["texts"]
    event |= {"version": 1, "data": event["data"] | {"kind": "ineligible"}, "seal": digest(event["sealed"])}
    voucher = {"event": 13, "hash": digest({name: event[name] for name in HASHED})}
    forged_redaction(events, "P1", 1, [13], vouchers=[voucher])


def drop_the_redaction(events):
    del events[15:]


def test_a_forged_redaction_is_caught(trial):
    body(redact(trial, NAME, "P1", [11]), 201)
    bundle = bundle_of(trial.statistician)
    assert offline(rewritten(bundle, lambda events: None)).valid
    for forgery, event, check in [
        (change_outcome, 11, "seals"),
        (change_covariate, 3, "chain"),
        (hide_arm, 14, "seals"),
        (move_deviation, 13, "order"),
        (move_deviation_and_its_number, 13, "chain"),
        (merge, 7, "order"),
        (rename_after_the_redaction, 16, "order"),
        (rewrite_reason, 11, "redactions"),
        (remove_reason_unlogged, 13, "redactions"),
        (put_commitment_for_reason, 13, "chain"),
        (claim_what_was_not_removed, 18, "redactions"),
        (pass_off_as_version_1, 13, "chain"),
        (drop_the_redaction, 3, "redactions"),
    ]:
        problems = offline(rewritten(bundle, forgery)).problems
        assert (event, check) in [(one.event, one.check) for one in problems], forgery.__name__


def test_a_lost_digest_of_an_old_id_is_a_finding(trial):
    body(redact(trial, NAME, "P1"), 201)
    as_superuser(trial, "DELETE FROM former_ids WHERE trial = %(trial)s")
    assert checks_failed(trial.verification()) == {"stored_participants"}


def test_the_database_s_function_changes_only_listed_ids_and_reasons(service, trial):
    events = trial.events()
    end = sql(service.database.url, "SELECT events, head FROM trials WHERE id = %s", [trial.id])[0]
    log = [{"number": end[0], "hash": end[1], "actor": {}}]
    forged_redaction(log, NAME, 1, reason_events=[11])
    honest = events[10] | {"sealed": events[10]["sealed"] | {"reason": "[redacted]"}}

    def apply(event):
        with service.database.transaction() as connection:
            stored_events.append(connection, trial.id, [Event(**log[-1])])
            connection.connection.driver_connection.execute(
                "SELECT apply_redaction(%s, %s, NULL, %s)", [trial.id, end[0] + 1, json.dumps([event])]
            )
            connection.rollback()

    apply(honest)
    for event in [
        honest | {"sealed": honest["sealed"] | {"value": "alive"}},
        honest | {"sealed": honest["sealed"] | {"reason": "another"}},
        honest | {"data": honest["data"] | {"retracted": True}},
        honest | {"participant": "P2"},
        honest | {"seal": "0" * 64},
        events[12] | {"sealed": events[12]["sealed"] | {"reason": "[redacted]"}},
    ]:
        with pytest.raises(psycopg.errors.RaiseException, match="append-only"):
            apply(event)


@pytest.fixture(scope="module")
def released(service, tmp_path_factory):
    record, folder = stored("0.1.0", "record"), tmp_path_factory.mktemp("released")
    with restored(FOLDER / "0.1.0" / "backup.zip", record["tokens"], service, folder) as unit:
        yield unit, record


def first_with_reason(trial, type):
    event = trial.events(type=type)[0]
    assert (event["version"], bool(event["sealed"]["reason"])) == (1, True)
    return event


def test_released_events_are_vouched_for_and_their_trial_carries_on(released):
    unit, record = released
    trial = RunningTrial(unit, "interacting-urns")
    old, head = first_with_reason(trial, "outcome_corrected"), trial.verification()["head"]
    participant, number = old["participant"], old["number"]
    assert check_by_the_page(trial.events()) == []

    first = body(redact(trial, participant, events=[number]), 201)
    now = trial.events()[number - 1]
    assert trial.verification()["vouched"] == [{"event": number, "redaction": first["event"]}]
    assert now | {"sealed": None} == old | {"sealed": None}
    assert digest(now["sealed"] | {"reason": old["sealed"]["reason"]}) != old["seal"]

    second = body(redact(trial, participant, "NEW-1"), 201)
    events = trial.events()
    vouched = [one for one in second["id_events"] if events[one - 1]["version"] == 1]
    assert check_by_the_page(events) == vouched
    assert len(vouched) >= 3
    for one in vouched:
        guess = events[one - 1] | {"participant": participant}
        assert digest({name: guess[name] for name in HASHED}) != guess["hash"]
    assert_kept(record["next"][trial.id], carry_on(trial))
    trial.assert_verifies()
    for reader in (trial.auditor, trial.statistician):
        result = offline(bundle_of(reader), head)
        assert (result.problems, [one.event for one in result.vouched]) == ([], vouched)
    page = signed_in(unit, "auditor").post(f"/trials/{trial.id}/verify")
    assert f"Event {second['event']} vouches for events {vouched[0]}, " in text_of(page)

    def change_value(events):
        event = events[number - 1]
        event["sealed"]["previous"] = None
        event["seal"] = digest(event["sealed"])

    assert offline(rewritten(bundle_of(trial.statistician), change_value)).first_bad_event == number


def test_a_vouched_reason_keeps_the_rest_of_its_sealed_part_fixed(released):
    trial = RunningTrial(released[0], "complete")
    old = first_with_reason(trial, "outcome_corrected")
    body(redact(trial, old["participant"], events=[old["number"]]), 201)
    bundle = bundle_of(trial.statistician)
    assert offline(bundle).valid

    def change(events):
        events[old["number"] - 1]["sealed"]["previous"] = None

    def vouch_for_an_assignment(events):
        event = next(event for event in events if event["type"] == "participant_randomized")
        event["sealed"]["salt"] = "another"
        voucher = {"event": event["number"], "seal": digest(event["sealed"])}
        forged_redaction(events, None, None, reason_events=[event["number"]], vouchers=[voucher])

    for forgery in (change, vouch_for_an_assignment):
        assert "seals" in {problem.check for problem in offline(rewritten(bundle, forgery)).problems}


def test_a_voucher_cannot_cover_another_arm_or_a_merger(released):
    trial = RunningTrial(released[0], "big-stick")
    arms, bundle = body(trial.admin.get())["definition"]["arms"], bundle_of(trial.statistician)

    def forgery(new_id, other_arm=False):
        def change(events):
            first = next(event for event in events if event["type"] == "participant_randomized")
            own = [event for event in events if event["participant"] == first["participant"]]
            if other_arm:
                first["sealed"]["arm"] = next(arm for arm in arms if arm != first["sealed"]["arm"])
            for event in own:
                event |= {"participant": new_id, "seal": digest(event["sealed"])}
            vouchers = [
                {"event": one["number"], "hash": digest({name: one[name] for name in HASHED})} for one in own
            ]
            forged_redaction(events, new_id, 1, [one["number"] for one in own], vouchers=vouchers)

        return {problem.check for problem in offline(rewritten(bundle, change)).problems}

    assert forgery("NEW-1") == set()
    assert "probabilities" in forgery("NEW-1", other_arm=True)
    assert "order" in forgery(trial.events(type="participant_randomized")[1]["participant"])


def test_an_altered_event_is_not_vouched_for(released):
    trial = RunningTrial(released[0], "permuted-blocks")
    old = first_with_reason(trial, "outcome_corrected")
    as_superuser(trial, f"UPDATE events SET at = now() WHERE log = %(trial)s AND number = {old['number']}")
    refusal(redact(trial, old["participant"], "NEW-1"), 409, "event-altered")
    assert trial.verification()["first_bad_event"] == old["number"]


def test_the_console_lists_reasons_without_their_text_and_redacts_after_a_review(unit, trial):
    admin, at = signed_in(unit, "admin"), f"/trials/{trial.id}/redact"
    assert "Redact a name" in text_of(admin.get(at))
    assert "nobody in this trial" in text_of(admin.post(at, participant="nobody"))
    choice = admin.post(at, participant=NAME)
    assert re.findall(r'name="event-(\d+)"', choice.text) == ["14", "13", "11"]
    form = {"participant": NAME, "new_id": "P1", "event-11": "true", "reason": WHY}
    assert "in use" in text_of(admin.post(f"{at}/review", form | {"new_id": "P2"}))
    review = admin.post(f"{at}/review", form)
    assert "event 12 is removed, since it repeats the old id" in text_of(review)
    assert not any(word in choice.text + review.text for word in ("misread", "moved away", "shock"))
    assert numbers(trial, type="text_redacted") == []
    assert "The text was redacted. Event 16" in text_of(admin.post(f"{at}/confirm", form))
    assert "redacted already" in text_of(admin.post(f"{at}/confirm", form))
    log = text_of(signed_in(unit, "auditor").get(f"/trials/{trial.id}/audit"))
    assert f"replaced with P1, and the reasons of events 11, 12, 14 were removed. Reason: {WHY}" in log
    assert NAME not in log
