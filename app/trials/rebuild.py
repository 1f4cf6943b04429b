"""A stored trial, worked out again from its log: as it stood at some event, or as it should stand now."""

from sqlalchemy import Connection

from app.methods.codec import dump_memo
from app.protocol.trial import Trial
from app.store import events, participants
from app.store.events import EventFilter
from app.trials.replay import LATEST, STEERING, Corrections, Replay
from app.trials.service import TrialChange, TrialView


def trial_at(view: TrialView, event: int) -> Trial:
    """The definition as it stood at an event after opening, when only sites can be added."""
    later = sum(added.number > event for added in view.events("site_added"))
    return Trial.parse(view.trial.document() | {"sites": view.trial.sites[:-later]}) if later else view.trial


def corrections_upto(connection: Connection, trial: str, upto: int) -> Corrections:
    return Corrections.of(events.stream(connection, trial, EventFilter(["outcome_corrected"]), upto))


def replay_stored(connection: Connection, trial: Trial, upto: int = LATEST) -> Replay:
    """The trial as it stood at an event, with the corrections made by then."""
    replay = Replay(trial, corrections_upto(connection, trial.id, upto))
    return replay.run(events.stream(connection, trial.id, EventFilter(STEERING), upto))


def rebuild(change: TrialChange) -> None:
    """The state as if everything had been right from the start, given the assignments that were made."""
    change.write_events()
    replay = replay_stored(change.connection, change.trial)
    change.allocator = replay.allocator
    change.save_state()
    if change.trial.method.keeps_memo:
        memos = {waiting.sequence: {"memo": dump_memo(waiting.memo)} for waiting in replay.waiting.values()}
        participants.change(change.connection, change.row.id, memos)
