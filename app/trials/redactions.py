"""Removing a name that was typed as a participant's id or in a reason. Whoever asks is never shown a reason."""

import re
import secrets
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.accounts.permissions import Action, Actor
from app.audit.events import DeviationRecorded, LookTaken, TextRedacted
from app.audit.redaction import redacted
from app.common.errors import Conflict, InvalidInput, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name, Reason, fold
from app.protocol.conduct import fits, format_in_words
from app.store import events, looks, participants, redactions
from app.store.chain import ID_PLACES, REASON_PLACES, REDACTED, Document, Event, texts_of
from app.store.participants import ParticipantRow
from app.trials.service import Service, TrialChange, TrialView

MAX_EVENTS = 1000
MAX_LISTED = 100


class RedactionRequest(Model):
    participant: Name | None = Field(
        None, description="Leave it out for events that are about no participant"
    )
    new_id: Name | None = Field(
        None, description="Replaces the id. Reasons that repeat the old id are removed too"
    )
    events: list[Annotated[int, Field(ge=1, lt=2**53)]] = Field(
        [], max_length=MAX_EVENTS, description="The numbers of the events whose reason is to be removed"
    )
    reason: Reason = Field(description="Why. Every reader of the log sees it, so do not repeat the text")

    @model_validator(mode="after")
    def _check_something_is_asked(self) -> Self:
        if self.new_id is None and not self.events:
            raise InvalidInput("new_id", "give a new id, or the events whose reason is to be removed")
        if self.new_id is not None and self.participant is None:
            raise InvalidInput("participant", "is required, to say whose id is replaced")
        return self


class Redaction(TrialScoped):
    event: int = Field(description="The number of the `text_redacted` event")
    at: datetime
    participant: str | None = Field(description="The id as it is now")
    id_events: list[int] = Field(description="The events in which the id was replaced")
    reason_events: list[int] = Field(description="The events whose reason was removed")
    reports: list[str] = Field(
        description="The stored reports that were discarded, to be made again when asked for"
    )


@dataclass
class _Search:
    """For a participant's id. Most of it is done without the trial's lock, since it reads the whole log."""

    participant: str
    in_reasons: bool
    upto: int = 0
    ids: set[int] = field(default_factory=set)
    reasons: set[int] = field(default_factory=set)

    def catch_up(self, view: TrialView) -> Self:
        found = events.with_text(view.connection, view.row.id, self.participant, self.upto, view.row.events)
        for number, has_id, reason in found:
            if has_id:
                self.ids.add(number)
            if self.in_reasons and _mentions(reason, self.participant):
                self.reasons.add(number)
        self.upto = view.row.events
        return self


@dataclass(frozen=True)
class RedactionPlan:
    row: ParticipantRow | None
    new_id: str | None  # None if the id stays
    id_events: list[int]
    reason_events: list[Event]  # without their sealed parts


def redact(
    service: Service, actor: Actor, trial_id: str, request: RedactionRequest
) -> tuple[Redaction, bool]:
    """The redaction, and whether this request made it."""
    with service.reading(actor, Action.REDACT, trial_id) as view:
        search = _search(view, request, None)
    with service.changing(actor, Action.REDACT, trial_id) as change:
        plan = _plan(change, request, search)
        created = bool(plan.id_events or plan.reason_events)
        event = _carry_out(change, plan, request.reason) if created else _earlier(change, request, plan.row)
    done = TextRedacted.read(event)
    return Redaction(
        event=event.number,
        at=datetime.fromisoformat(event.at),
        participant=done.participant,
        id_events=done.id_events,
        reason_events=done.reason_events,
        reports=done.reports,
        rehearsal=change.trial.rehearsal,
    ), created


def preview_redaction(
    service: Service, actor: Actor, trial_id: str, request: RedactionRequest
) -> RedactionPlan:
    """Refuses as `redact` would, and changes nothing."""
    with service.reading(actor, Action.REDACT, trial_id) as view:
        plan = _plan(view, request, None)
        if not (plan.id_events or plan.reason_events):
            _earlier(view, request, plan.row)
    return plan


def list_reasons(service: Service, actor: Actor, trial_id: str, participant: str | None) -> list[Event]:
    """The public parts of the latest events with a reason: one participant's, or with None the trial's own."""
    with service.reading(actor, Action.REDACT, trial_id) as view:
        view.follows_former_ids = False
        participant = participant and view.participant(participant).id
        found = events.with_reasons(view.connection, trial_id, participant, MAX_LISTED)
    return [event.without_sealed() for event in found]


def _mentions(text: str, participant: str) -> bool:
    """An id such as 12 is no name, and would match a dose or a day."""
    wanted = fold(participant)
    if wanted.isascii() and len(wanted) < 6 and sum(map(str.isalpha, wanted)) < 3:
        return False
    # Only these letters end a word: many scripts put no space around a name.
    words = r"[\W_]*".join(map(re.escape, re.findall(r"[^\W_]+", wanted) or [wanted]))
    return text != REDACTED and bool(re.search(rf"(?<![a-z0-9]){words}(?![a-z0-9])", fold(text)))


def _replacements(view: TrialView, row: ParticipantRow) -> list[Event]:
    wanted = events.EventFilter([TextRedacted.type_name], row.id)
    found = events.stream(view.connection, view.row.id, wanted, view.row.events)
    return [event for event in found if TextRedacted.read(event).id_events]


def _search(view: TrialView, request: RedactionRequest, begun: _Search | None) -> _Search | None:
    """None if no id is to be replaced."""
    if request.participant is None or request.new_id is None:
        return None
    row = view.participant(request.participant)
    if fold(request.new_id) == fold(row.id):
        return None
    if participants.find(view.connection, view.row.id, request.new_id, view.id_key):
        raise Conflict("id-taken", f"The id {quoted(request.new_id)} is in use, or was once. Choose another.")
    if view.trial.id_format and not fits(view.trial.id_format, request.new_id):
        raise InvalidInput("new_id", f"must have the form {format_in_words(view.trial.id_format)}")
    if begun and begun.participant == row.id:
        return begun.catch_up(view)
    # A blinded admin who could search for an id of their own choosing could search the reasons for an arm.
    names_arm = any(_mentions(row.id, arm) or _mentions(arm, row.id) for arm in view.trial.arm_names)
    return _Search(row.id, in_reasons=not (names_arm or _replacements(view, row))).catch_up(view)


def _plan(view: TrialView, request: RedactionRequest, begun: _Search | None) -> RedactionPlan:
    row = view.participant(request.participant) if request.participant else None
    search, asked = _search(view, request, begun), set(request.events)
    for name in ("new_id", "reason"):
        if search and _mentions(getattr(request, name), search.participant):
            raise InvalidInput(name, "repeats the id that is to be removed; leave that out")
    former = request.participant if row and fold(request.participant or "") != fold(row.id) else None
    if former and _mentions(request.reason, former):
        raise InvalidInput("reason", "repeats an id that was removed; leave that out")
    found = events.numbered(view.connection, view.row.id, asked | (search.reasons if search else set()))
    if missing := asked - {event.number for event in found}:
        raise InvalidInput("events", f"the trial has no event {min(missing)}")
    for event in found:
        if event.number in asked and event.participant not in (None, row and row.id):
            raise InvalidInput(
                "events", f"event {event.number} is about a participant other than the one named"
            )
        if _reason_of(event) is None:
            raise InvalidInput(
                "events", f"event {event.number} has no reason, and nothing else can be removed"
            )
    return RedactionPlan(
        row,
        request.new_id if search else None,
        sorted(search.ids) if search else [],
        [event.without_sealed() for event in found if _reason_of(event) != REDACTED],
    )


def _reason_of(event: Event) -> str | None:
    texts = texts_of(vars(event))
    return next((texts[place] for place in REASON_PLACES if place in texts), None)


def _earlier(view: TrialView, request: RedactionRequest, row: ParticipantRow | None) -> Event:
    """The redaction that has done what is asked."""
    if row and request.new_id:
        if found := _replacements(view, row):
            return found[-1]
        raise InvalidInput("new_id", "is the participant's id already (letter case does not count)")
    for event in reversed(view.events(TextRedacted)):
        if set(request.events) & set(TextRedacted.read(event).reason_events):
            return event
    raise InvalidInput("events", "have no text to remove")


def _carry_out(change: TrialChange, plan: RedactionPlan, reason: str) -> Event:
    row, new_id, connection = plan.row, plan.new_id, change.connection
    reasons = {event.number for event in plan.reason_events}
    earlier = {
        voucher["event"]: voucher
        for event in change.events(TextRedacted)
        for voucher in TextRedacted.read(event).vouchers
    }
    changed: list[Event] = []
    vouchers: list[Document] = []
    for event in events.numbered(connection, change.row.id, {*plan.id_events, *reasons}):
        values = {}
        for place, text in texts_of(vars(event)).items():
            if place in ID_PLACES and row and new_id and text == row.id:
                values[place] = new_id
            elif place in REASON_PLACES and event.number in reasons:
                values[place] = REDACTED
        remains, voucher = redacted(event, values, earlier.get(event.number))
        changed.append(remains)
        vouchers += [voucher] if voucher else []
    if row and new_id:
        _keep_digest(change, row)
        change.sequences[new_id] = row.sequence
    event = change.record(
        TextRedacted(
            participant=new_id or (row.id if row else None),
            id_events=plan.id_events,
            reason_events=sorted(reasons),
            vouchers=vouchers,
            reports=_reports_quoting(change, plan.reason_events),
            reason=reason,
        )
    )
    change.write_events()
    redactions.apply(connection, change.row.id, event.number, new_id and fold(new_id), changed)
    _copy_to_deviations(change, changed)
    return event


def _keep_digest(change: TrialChange, row: ParticipantRow) -> None:
    key = change.id_key
    if key is None:
        key = secrets.token_bytes(32)
        change.set(encrypted_id_key=change.service.master_key.encrypt(key))
    redactions.add_former_id(
        change.connection, change.row.id, participants.id_digest(key, row.id), row.sequence
    )


def _reports_quoting(view: TrialView, removed: list[Event]) -> list[str]:
    """Only closed reports quote reasons, and only those of events that are about no participant."""
    own = [
        event.number
        for event in removed
        if event.participant is None and event.type != TextRedacted.type_name
    ]
    later = tuple(
        f"look-{LookTaken.read(look).number}-closed"
        for look in view.events(LookTaken)
        if own and look.number >= min(own)
    )
    return [name for name in looks.report_names(view.connection, view.row.id) if name.startswith(later)]


def _copy_to_deviations(change: TrialChange, changed: list[Event]) -> None:
    ids = {event.participant or "" for event in changed if event.type == DeviationRecorded.type_name}
    histories = events.about(change.connection, change.row.id, list(ids))
    rows = participants.find_many(change.connection, change.row.id, ids).values()
    for row in rows:
        logged = [
            DeviationRecorded.read(one)
            for one in histories[row.id]
            if one.type == DeviationRecorded.type_name
        ]
        for stored, deviation in zip(row.deviations, logged, strict=False):
            stored.update(
                {name: getattr(deviation, name) for name in ("reason", "duplicate_of") if name in stored}
            )
    change.save_participants(rows, ["deviations"])
