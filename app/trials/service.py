"""What every use case needs, and the one way in which a trial is read or changed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sqlalchemy import Connection

from app.definition.errors import quoted
from app.definition.times import now
from app.methods.allocator import Allocator
from app.methods.codec import dump_state, load_state
from app.protocol.trial import Trial
from app.store import events, participants, trials
from app.store.chain import Chain, Event, digest
from app.store.database import Database
from app.store.master_key import MasterKey
from app.store.participants import ParticipantRow
from app.store.trials import TrialRow
from app.trials.access import Action, Actor, Sight
from app.trials.errors import Conflict, NotFound
from app.trials.events import EventType, new_event

_DEFINITIONS_KEPT = 256


@dataclass
class Service:
    database: Database
    master_key: MasterKey
    _definitions: dict[str, Trial] = field(default_factory=dict)

    @contextmanager
    def reading(self, actor: Actor, action: Action, trial: str) -> Iterator["TrialView"]:
        """The trial as last committed, without its lock. An unblinded read must use `changing`, to be logged."""
        actor.require(action, trial)
        with self.database.transaction() as connection:
            yield TrialView(self, connection, actor, find_trial(connection, trial))

    @contextmanager
    def changing(self, actor: Actor, action: Action, trial: str) -> Iterator["TrialChange"]:
        """One transaction under the trial's lock. Answer only after leaving it."""
        actor.require(action, trial)
        with self.database.transaction() as connection:
            change = TrialChange(self, connection, actor, find_trial(connection, trial, lock=True))
            yield change
            change.write()

    def definition(self, connection: Connection, row: TrialRow) -> Trial:
        if known := self._definitions.get(row.definition_digest):
            return known
        if len(self._definitions) >= _DEFINITIONS_KEPT:
            self._definitions.clear()
        stored_digest, document = trials.definition(connection, row.id)
        self._definitions[stored_digest] = trial = Trial.model_validate(document)
        return trial


def find_trial(connection: Connection, trial: str, lock: bool = False) -> TrialRow:
    row = trials.find(connection, trial, lock)
    if row is None:
        raise NotFound(f"There is no trial {quoted(trial)}.")
    return row


class TrialView:
    """One trial as one actor meets it."""

    def __init__(self, service: Service, connection: Connection, actor: Actor, row: TrialRow) -> None:
        self.service = service
        self.connection = connection
        self.actor = actor
        self.row = row
        self.trial = service.definition(connection, row)
        self.sight = Sight.of(actor, self.trial, row.status)

    @cached_property
    def allocator(self) -> Allocator:
        if self.row.state is None:
            return Allocator.start(self.trial.method)
        return Allocator(self.trial.method, load_state(self.row.state))

    @cached_property
    def key(self) -> bytes:
        assert self.row.encrypted_key is not None
        return self.service.master_key.decrypt(self.row.encrypted_key)

    def participant(self, participant: str) -> ParticipantRow:
        row = participants.find(self.connection, self.row.id, participant)
        if row is None:
            raise NotFound(f"There is no participant {quoted(participant)} in this trial.")
        self.sight.require_site(row.site)
        return row


class TrialChange(TrialView):
    """A trial under its lock. Its events and its row are written together, at the end."""

    def __init__(self, service: Service, connection: Connection, actor: Actor, row: TrialRow) -> None:
        super().__init__(service, connection, actor, row)
        self.at = now()
        self.chain = Chain(row.events, row.head)
        self._events: list[Event] = []
        self._columns: dict[str, Any] = {}

    def require_unlocked(self) -> None:
        if self.row.status == "locked":
            raise Conflict("trial-locked", "The trial is locked: nothing in it can change any more.")

    def record(self, type: EventType, participant: str | None = None, /, **fields: Any) -> Event:
        self._events.append(new_event(self.chain, type, self.at, self.actor, participant, fields))
        return self._events[-1]

    def log_read(self, what: str, participant: ParticipantRow | None = None) -> None:
        if self.sight.unblinded and participant:
            self.record("unblinded_read", participant.id, what=what, site=participant.site)
        elif self.sight.unblinded:
            self.record("unblinded_read", what=what, site=self.sight.site)

    def set(self, **columns: Any) -> None:
        self._columns |= columns
        vars(self.row).update(columns)

    def set_definition(self, trial: Trial) -> None:
        self.trial = trial
        self._columns["definition"] = document = trial.document()
        self.set(definition_digest=digest(document))

    def save_state(self) -> None:
        self.set(state=dump_state(self.allocator.state))

    def write(self) -> None:
        if self._columns and not self._events:
            raise RuntimeError("a change to a trial must record an event")
        if self._events:
            self.set(events=self.chain.events, head=self.chain.head)
            events.append(self.connection, self.row.id, self._events)
            trials.change(self.connection, self.row.id, self._columns)
