"""Reading the audit log."""

from collections.abc import Iterator

from pydantic import Field
from sqlalchemy import Connection

from app.definition.text import Name
from app.definition.times import Moment
from app.store import events, participants
from app.store.chain import Event
from app.store.events import SERVICE_LOG, EventFilter
from app.trials.access import Action, Actor
from app.trials.events import EventType
from app.trials.paging import Page, Paging, split
from app.trials.replies import TrialPage
from app.trials.service import Service, TrialView


class LogQuery(Paging):
    type: list[EventType] = Field([], description="May be repeated")
    actor: Name | None = Field(None, description="A token's name or id, or the person it acted for")
    site: Name | None = None
    since: Moment | None = Field(None, description="Inclusive, with an offset")
    until: Moment | None = Field(None, description="Inclusive, with an offset")


class AuditQuery(LogQuery):
    participant: Name | None = None


def read_audit(service: Service, actor: Actor, trial_id: str, query: AuditQuery) -> TrialPage[Event]:
    with service.disclosing(actor, Action.READ_LOG, trial_id) as change:
        # The cursor keeps the log's length at the first page, since each unblinded read lengthens it.
        after, upto = [*query.numbers(2), change.row.events][:2]
        wanted = event_filter(change, query)
        change.log_read("audit")
    with service.database.transaction() as connection:
        page = _page(connection, trial_id, wanted, after, upto, query.limit, change.sight.sealed)
    return TrialPage(**vars(page), rehearsal=change.trial.rehearsal)


def all_events(
    service: Service, actor: Actor, trial_id: str, query: AuditQuery, what: str = "audit"
) -> tuple[TrialView, Iterator[Event]]:
    """Every match up to this read's own event."""
    with service.disclosing(actor, Action.READ_LOG, trial_id) as change:
        start, wanted = query.numbers(2)[0], event_filter(change, query)
        change.log_read(what)
    return change, stream_events(service, trial_id, wanted, start, change.row.events, change.sight.sealed)


def stream_events(
    service: Service, log: str, wanted: EventFilter, after: int, upto: int, sealed: bool
) -> Iterator[Event]:
    """Read in pages, so that a slow reader holds no connection."""
    while True:
        with service.database.transaction() as connection:
            found = events.page(connection, log, wanted, after, upto, events.PAGE)
        if not found:
            return
        yield from (shown(event, sealed) for event in found)
        after = found[-1].number


def event_filter(view: TrialView, query: AuditQuery) -> EventFilter:
    """The query, with the participant and the site spelt as the log spells them."""
    row = participants.find(view.connection, view.row.id, query.participant) if query.participant else None
    site = query.site and view.trial.site_choices.label("site", query.site)
    return EventFilter(
        query.type, row.id if row else query.participant, query.actor, site, query.since, query.until
    )


def read_service_log(service: Service, actor: Actor, query: LogQuery) -> Page[Event]:
    """Tokens and jobs. A token limited to a trial reads only that trial's."""
    actor.require(Action.READ_SERVICE_LOG)
    wanted = EventFilter(query.type, None, query.actor, query.site, query.since, query.until, actor.trial)
    with service.database.transaction() as connection:
        after, upto = [*query.numbers(2), events.end_of(connection, SERVICE_LOG).events][:2]
        return _page(connection, SERVICE_LOG, wanted, after, upto, query.limit, sealed=True)


def _page(
    connection: Connection, log: str, wanted: EventFilter, after: int, upto: int, limit: int, sealed: bool
) -> Page[Event]:
    found = events.page(connection, log, wanted, after, upto, limit + 1)
    items, cursor = split(found, limit, lambda event: f"{event.number}-{upto}")
    return Page(items=[shown(event, sealed) for event in items], next=cursor)


def shown(event: Event, sealed: bool) -> Event:
    return event if sealed else event.model_copy(update={"sealed": None})
