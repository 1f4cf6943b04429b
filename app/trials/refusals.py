"""Logging that a known token was refused, within bounds that hold however many processes serve it."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from sqlalchemy import Connection

from app.accounts.permissions import Actor
from app.audit.events import AccessRefused, RefusalCause
from app.common.times import now
from app.spec.trial import EVERY_SITE
from app.store import events, trials
from app.store.chain import Chain
from app.store.events import SERVICE_LOG, EventFilter
from app.trials.service import Service, TrialChange, find_trial

WINDOW = timedelta(hours=1)
MAX_IN_WINDOW = 20  # of one token or person, in one log


@dataclass(frozen=True)
class Refusal:
    actor: Actor
    cause: RefusalCause
    request: str  # the method and the route's template: an address can hold a participant's id
    trial: str | None  # in the address; it need not exist


def log_refusal(service: Service, refusal: Refusal) -> timedelta:
    """In the log of the trial that was asked for, or else the service's. Returns how long a repeat adds nothing."""
    with service.database.transaction() as connection:
        row = trials.find(connection, refusal.trial) if refusal.trial else None
        log, at = (
            (row.id, service.time_in(service.definition(connection, row))) if row else (SERVICE_LOG, now())
        )
        # First without the lock, which a flood must not keep from enrollment.
        if wait := _wait(_recent(connection, log, refusal, at), refusal, at):
            return wait
        change = _locked_trial(service, connection, refusal.actor, log) if row else None
        chain: Chain = change.chain if change else events.lock_service_log(connection)
        recent = _recent(connection, log, refusal, at)
        if wait := _wait(recent, refusal, at):
            return wait
        event = AccessRefused(
            cause=refusal.cause,
            request=refusal.request,
            # A trial's log tells nothing of another trial.
            trial=log if row else refusal.actor.trial,
            site=None if row and not refusal.actor.covers(log) else refusal.actor.site,
            limit_reached=len(recent) + 1 == MAX_IN_WINDOW,
        )
        if change:
            change.record(event)
            change.write()
        else:
            event.record(connection, chain, refusal.actor.logged())
    return WINDOW


def _locked_trial(service: Service, connection: Connection, actor: Actor, trial: str) -> TrialChange:
    # The token's site may be the very reason for the refusal. Nothing is read for it here.
    actor = replace(actor, site=EVERY_SITE)
    return TrialChange(service, connection, actor, find_trial(connection, trial, lock=True))


def _recent(
    connection: Connection, log: str, refusal: Refusal, at: datetime
) -> list[tuple[datetime, AccessRefused]]:
    wanted = EventFilter(
        [AccessRefused.type_name], since=at - WINDOW, holder=refusal.actor.holder_id, newest_first=True
    )
    found = events.page(connection, log, wanted, 0, events.end_of(connection, log).events, MAX_IN_WINDOW)
    return [(datetime.fromisoformat(event.at), AccessRefused.read(event)) for event in found]


def _wait(recent: list[tuple[datetime, AccessRefused]], refusal: Refusal, at: datetime) -> timedelta | None:
    """How long until this refusal may be logged again; None if it may be now."""
    same = [then for then, one in recent if (one.cause, one.request) == (refusal.cause, refusal.request)]
    barring = same + [then for then, _ in recent[MAX_IN_WINDOW - 1 :]]
    return max(max(barring) + WINDOW - at, timedelta(seconds=1)) if barring else None
