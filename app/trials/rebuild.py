"""A stored trial, worked out again from its log: as it stood at some event, or as it should stand now."""

from typing import NamedTuple

from sqlalchemy import Connection

from app.audit.events import ALLOCATION_EVENTS, DATA_EVENTS, OutcomeCorrected
from app.audit.replay import LATEST, Correction, Corrections, Replay
from app.methods.codec import dump_memo
from app.outcomes.base import Value
from app.protocol.trial import Trial
from app.store import events, participants, redactions
from app.store.events import EventFilter
from app.trials.service import TrialChange, TrialView

NewOutcome = tuple[str, Value | None]  # a participant, and the corrected value


def corrections_upto(connection: Connection, trial: Trial, upto: int) -> Corrections:
    return Corrections.of(
        trial, events.stream(connection, trial.id, EventFilter([OutcomeCorrected.type_name]), upto)
    )


def replay_stored(
    connection: Connection, trial: Trial, upto: int, coming: NewOutcome | None = None, analysed: bool = False
) -> Replay:
    """The trial as it stood at an event, with the corrections made by then and one that is `coming`."""
    wanted = EventFilter(DATA_EVENTS if analysed else ALLOCATION_EVENTS)
    with redactions.none_meanwhile(connection, trial.id):
        corrections = corrections_upto(connection, trial, upto)
        if coming:
            participant, value = coming
            corrections.by_participant.setdefault(participant, []).append(Correction(LATEST, value))
        return Replay(trial, corrections, analysed=analysed).run(
            events.stream(connection, trial.id, wanted, upto)
        )


class Checkpoint(NamedTuple):
    """A replay made without the trial's lock, so that enrollment waits only for the events that came after it."""

    replay: Replay
    upto: int


def checkpoint(view: TrialView, trial: Trial, coming: NewOutcome | None = None) -> Checkpoint:
    """For a change to come: `trial` is the definition after it."""
    return Checkpoint(replay_stored(view.connection, trial, view.row.events, coming), view.row.events)


def rebuild(change: TrialChange, start: Checkpoint | None) -> None:
    """The state as if everything had been right from the start, given the assignments that were made."""
    change.write_events()
    connection, trial = change.connection, change.trial
    corrections = corrections_upto(connection, trial, LATEST)
    if (
        start is None
        or not start.replay.has_past(trial, corrections)
        or redactions.any_since(connection, trial.id, start.upto)
    ):
        start = Checkpoint(Replay(trial, corrections), 0)
    replay = start.replay.run(
        events.stream(connection, trial.id, EventFilter(ALLOCATION_EVENTS), LATEST, start.upto)
    )
    change.allocator = replay.allocator
    change.save_state()
    if change.trial.method.keeps_memo:
        memos = {waiting.sequence: {"memo": dump_memo(waiting.memo)} for waiting in replay.waiting.values()}
        participants.change(change.connection, change.row.id, memos)
