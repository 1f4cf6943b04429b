"""Bringing the stored state into line with a log whose past has just been reread."""

from sqlalchemy import Connection

from app.methods.codec import dump_memo
from app.protocol.trial import Trial
from app.store import events, participants
from app.store.events import EventFilter
from app.trials.replay import LATEST, STEERING, Corrections, Replay
from app.trials.service import TrialChange


def replay_stored(connection: Connection, trial: Trial, upto: int = LATEST) -> Replay:
    """The trial as it stood at an event, with the corrections made by then."""
    corrections = Corrections.of(
        events.stream(connection, trial.id, EventFilter(["outcome_corrected"]), upto)
    )
    return Replay(trial, corrections).run(events.stream(connection, trial.id, EventFilter(STEERING), upto))


def rebuild(change: TrialChange) -> None:
    """The state as if everything had been right from the start, given the assignments that were made."""
    change.write_events()
    replay = replay_stored(change.connection, change.trial)
    change.allocator = replay.allocator
    change.save_state()
    if change.trial.method.keeps_memo:
        memos = {waiting.sequence: {"memo": dump_memo(waiting.memo)} for waiting in replay.waiting.values()}
        participants.change(change.connection, change.row.id, memos)
