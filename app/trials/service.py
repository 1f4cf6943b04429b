"""What every use case needs, and the one way in which a trial is read or changed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

from cryptography.fernet import InvalidToken
from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor, Visibility
from app.audit import draws
from app.audit.events import TIMELINE_EVENTS, ParticipantRandomized, UnblindedRead
from app.audit.payload import Payload, timeline_of
from app.common.errors import Conflict, NotFound, Unavailable, quoted
from app.common.times import now
from app.methods.allocator import Allocator
from app.methods.codec import dump_state, load_state
from app.protocol.timeline import Timeline
from app.protocol.trial import Trial
from app.store import events, participants, tokens, trials, users
from app.store.chain import Chain, Document, Event, digest
from app.store.events import EventFilter
from app.store.participants import ParticipantRow
from app.store.storage import Storage
from app.store.trials import TrialRow


@dataclass
class Service(Storage):
    # For the demo's history. No setting or request gives one, and a real trial never reads it.
    rehearsal_clock: Callable[[], datetime] = field(default=now, kw_only=True)

    def time_in(self, trial: Trial) -> datetime:
        return self.rehearsal_clock() if trial.rehearsal else now()

    @contextmanager
    def reading(self, actor: Actor, action: Action, trial: str) -> Iterator["TrialView"]:
        """The trial as last committed, without its lock. An unblinded read uses `disclosing`."""
        actor.require(action, trial)
        with self.database.transaction() as connection:
            yield TrialView(self, connection, actor, find_trial(connection, trial))

    @contextmanager
    def changing(
        self, actor: Actor, action: Action, trial: str, lock: bool = True
    ) -> Iterator["TrialChange"]:
        """One transaction under the trial's lock. Answer only after leaving it."""
        actor.require(action, trial)
        with self.database.transaction() as connection:
            change = TrialChange(self, connection, actor, find_trial(connection, trial, lock), lock)
            yield change
            change.write()

    def disclosing(self, actor: Actor, action: Action, trial: str) -> AbstractContextManager["TrialChange"]:
        """For a read that may have to be logged. `log_read` takes the lock, so call it last."""
        return self.changing(actor, action, trial, lock=False)


def find_trial(connection: Connection, trial: str, lock: bool = False) -> TrialRow:
    row = trials.find(connection, trial, lock)
    if row is None:
        raise NotFound(f"There is no trial {quoted(trial)}.")
    return row


class TrialView:
    """One trial as one actor meets it."""

    follows_former_ids = True

    def __init__(self, service: Service, connection: Connection, actor: Actor, row: TrialRow) -> None:
        self.service = service
        self.connection = connection
        self.actor = actor
        self.row = row
        self.trial = service.definition(connection, row)
        self.visibility = Visibility.of(actor, self.trial, row.status)
        self.sequences: dict[str, int] = {}  # of the participants met so far, by id

    @cached_property
    def allocator(self) -> Allocator:
        if self.row.state is None:
            return Allocator.start(self.trial.method)
        return Allocator(self.trial.method, load_state(self.row.state, self.trial.method.spec.outcome))

    @cached_property
    def keys(self) -> list[bytes]:
        """Oldest first. A draft has none."""
        if self.row.encrypted_key is None:
            return []
        return draws.split_keys(self._decrypted(self.row.encrypted_key))

    @property
    def id_key(self) -> bytes | None:
        """The key of the digests of replaced ids. None until an id is replaced."""
        return self.row.encrypted_id_key and self._decrypted(self.row.encrypted_id_key)

    def _decrypted(self, key: bytes) -> bytes:
        try:
            return self.service.master_key.decrypt(key)
        except InvalidToken:
            raise Unavailable("The trial's key cannot be decrypted with this service's master key.") from None

    @property
    def key(self) -> bytes:
        """The one that draws and signs now."""
        return self.keys[-1]

    def require_unlocked(self) -> None:
        if self.row.status == "locked":
            raise Conflict("trial-locked", "The trial is locked: nothing in it can change any more.")

    def events(self, kind: type[Payload]) -> list[Event]:
        """For the types that are few. Sealed parts are included."""
        return list(
            events.stream(self.connection, self.row.id, EventFilter([kind.type_name]), self.row.events)
        )

    def timeline(self) -> Timeline:
        """Up to the event at which the trial was read."""
        wanted = EventFilter(TIMELINE_EVENTS)
        return timeline_of(events.stream(self.connection, self.row.id, wanted, self.row.events))

    def participant(self, participant: str) -> ParticipantRow:
        id_key = self.id_key if self.follows_former_ids else None
        row = participants.find(self.connection, self.row.id, participant, id_key)
        if row is None:
            raise NotFound(f"There is no participant {quoted(participant)} in this trial.")
        self.visibility.require_site(row.current_site)
        self.sequences[row.id] = row.sequence
        return row


class TrialChange(TrialView):
    """A trial under its lock. Its events and its row are written together, at the end."""

    def __init__(
        self, service: Service, connection: Connection, actor: Actor, row: TrialRow, holds_lock: bool = True
    ) -> None:
        super().__init__(service, connection, actor, row)
        # A mere read does not confirm a guess at a redacted id.
        self._holds_lock = self.follows_former_ids = holds_lock
        self.at = service.time_in(self.trial)
        self.chain = Chain(row.events, row.head, self.sequences)
        self._events: list[Event] = []
        self._columns: dict[str, Any] = {}
        self._changed = False

    def record(self, payload: Payload) -> Event:
        for participant in payload.ids():
            if participant not in self.sequences:
                row = participants.find(self.connection, self.row.id, participant)
                assert row is not None, "an event names only those who are enrolled"
                self.sequences[participant] = row.sequence
        event = payload.append_to(self.chain, self.at, self.actor.logged())
        self._events.append(event)
        if len(self._events) >= events.PAGE:
            self.write_events()
        return event

    def issuer(self) -> Document | None:
        """Who issued the actor's token, or gave them their grant."""
        if self.actor.grant_id:
            return users.grantor(self.connection, self.actor.grant_id)
        return tokens.issuer(self.connection, self.actor.token_id)

    def log_read(
        self,
        what: str,
        participant: ParticipantRow | None = None,
        count: int | None = None,
        sequences: str | None = None,
    ) -> None:
        if not self.visibility.unblinded:
            return
        read = UnblindedRead(
            participant=participant.id if participant else None,
            what=what,
            site=participant.current_site if participant else self.visibility.site,
            count=1 if participant else count,
            sequences=sequences,
            issued_by=self.issuer(),
        )
        self._take_lock()
        if participant:
            if self.row.encrypted_id_key:  # the id may have been redacted since it was read
                read.participant = participants.id_of(self.connection, self.row.id, participant.sequence)
            self.sequences[read.participant or ""] = participant.sequence
        self.record(read)

    def log_assignment_read(self, participant: ParticipantRow) -> None:
        """Nothing is added for the site that randomized the participant: that event says who saw the arm."""
        if self.visibility.unblinded and not (
            self.actor.may(Action.RANDOMIZE) and self.assigned(participant)
        ):
            self.log_read("participant", participant)

    def assigned(self, participant: ParticipantRow) -> bool:
        """Whether this token, acting for the same person, enrolled the participant."""
        wanted = EventFilter([ParticipantRandomized.type_name], participant.id)
        found = events.page(self.connection, self.row.id, wanted, 0, self.row.events, 1)
        return any(event.actor == self.actor.logged() for event in found)

    def _take_lock(self) -> None:
        """Catches up with the end of the log. What was read stays as it was read."""
        if not self._holds_lock:
            latest, self._holds_lock = find_trial(self.connection, self.row.id, lock=True), True
            for name in ("events", "head", "head_signature", "encrypted_key", "encrypted_id_key"):
                setattr(self.row, name, getattr(latest, name))
            self.at = self.service.time_in(self.trial)
            self.chain = Chain(latest.events, latest.head, self.sequences)

    def set(self, **columns: Any) -> None:
        self._changed = True
        self._columns |= columns
        vars(self.row).update(columns)

    def set_definition(self, trial: Trial) -> None:
        self.trial = trial
        self._columns["definition"] = document = trial.document()
        self.set(definition_digest=digest(document))

    def add_key(self) -> str:
        """Makes the key that draws and signs from now on, and returns its commitment."""
        signed = not self.keys or self._head_is_signed()
        self.keys.append(draws.new_key())
        self.set(encrypted_key=self.service.master_key.encrypt(b"".join(self.keys)))
        if signed:
            self.set(head_signature=draws.signature(self.key, self.row.head))
        return draws.commitment(self.key)

    def save_state(self) -> None:
        self.set(state=dump_state(self.allocator.state))

    def save_participants(self, rows: Iterable[ParticipantRow], columns: Sequence[str]) -> None:
        self._changed = True
        changes = {row.sequence: {column: getattr(row, column) for column in columns} for row in rows}
        participants.change(self.connection, self.row.id, changes)

    def write_events(self) -> None:
        if self._events:
            events.append(self.connection, self.row.id, self._events)
            self._events = []

    def write(self) -> None:
        if self.chain.events == self.row.events:
            if self._changed:
                raise RuntimeError("a change to a trial must record an event")
            return
        self.write_events()
        self._sign()
        self.set(events=self.chain.events, head=self.chain.head)
        trials.change(self.connection, self.row.id, self._columns)

    def _sign(self) -> None:
        # A head that someone else wrote is never signed over, so verification goes on reporting it.
        if self.keys and self._head_is_signed():
            self.set(head_signature=draws.signature(self.key, self.chain.head))

    def _head_is_signed(self) -> bool:
        return self.row.head_signature == draws.signature(self.key, self.row.head)
