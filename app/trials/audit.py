"""Reading the audit log."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from pydantic import Field
from sqlalchemy import Connection

from app import __version__
from app.accounts.permissions import Action, Actor
from app.audit.bundle import BundleManifest, pack_bundle
from app.audit.events import EventType, JobEvent
from app.audit.payload import EVENT_TYPES
from app.common.paging import Page, Paging, TrialPage, split
from app.common.text import Name
from app.common.times import Moment
from app.store import events, participants, redactions
from app.store.chain import Event
from app.store.events import SERVICE_LOG, EventFilter
from app.trials.service import Service, TrialView


class LogQuery(Paging):
    type: list[EventType] = Field([], description="May be repeated")
    actor: Name | None = Field(None, description="A token's name or id, or the person it acted for")
    site: Name | None = None
    since: Moment | None = Field(None, description="Inclusive, with an offset")
    until: Moment | None = Field(None, description="Inclusive, with an offset")
    order: Literal["oldest", "newest"] = Field("oldest", description="Which events come first")

    def wanted(self) -> EventFilter:
        return EventFilter(
            self.type,
            None,
            self.actor,
            self.site,
            self.since,
            self.until,
            newest_first=self.order == "newest",
        )

    def span(self, events: int) -> tuple[int, int]:
        """The numbers left to read. The cursor keeps both ends, since each unblinded read lengthens the log."""
        after, upto = [*self.numbers(2), events][:2]
        return after, upto


class AuditQuery(LogQuery):
    participant: Name | None = None


def read_audit(service: Service, actor: Actor, trial_id: str, query: AuditQuery) -> TrialPage[Event]:
    with service.disclosing(actor, Action.READ_LOG, trial_id) as change:
        after, upto = query.span(change.row.events)
        wanted = event_filter(change, query)
        change.log_read("audit")
    with service.database.transaction() as connection:
        page = _page(connection, trial_id, wanted, after, upto, query.limit, change.visibility.sealed)
    return TrialPage(**vars(page), rehearsal=change.trial.rehearsal)


def all_events(
    service: Service, actor: Actor, trial_id: str, query: AuditQuery, what: str = "audit"
) -> tuple[TrialView, Iterator[Event]]:
    """Every match up to this read's own event."""
    with service.disclosing(actor, Action.READ_LOG, trial_id) as change:
        wanted = event_filter(change, query)
        change.log_read(what)
        after, upto = query.span(change.chain.events)
    return change, stream_events(
        service, trial_id, wanted, after, upto, change.visibility.sealed, change.row.events
    )


def write_bundle(service: Service, actor: Actor, trial_id: str) -> tuple[TrialView, Iterator[bytes]]:
    """Only what this reader may see."""
    view, events = all_events(service, actor, trial_id, AuditQuery(), what="bundle")
    keys = [key.hex() for key in view.keys] if view.visibility.key else []
    manifest = BundleManifest(
        format=2 if keys[1:] else 1,
        software_version=__version__,
        trial=trial_id,
        rehearsal=view.trial.rehearsal,
        events=view.row.events,
        head=view.row.head,
        sealed=view.visibility.sealed,
        key=keys[0] if keys else None,
        later_keys=keys[1:],
    )
    return view, pack_bundle(manifest, events)


def stream_events(
    service: Service, log: str, wanted: EventFilter, after: int, upto: int, sealed: bool, as_of: int
) -> Iterator[Event]:
    """Read in pages, so that a slow reader holds no connection. A redaction after the event `as_of` ends it."""
    while True:
        with service.database.transaction() as connection:
            found = events.page(connection, log, wanted, after, upto, events.PAGE)
            if found:
                redactions.require_none_since(connection, log, as_of)
        if not found:
            return
        yield from (shown(event, sealed) for event in found)
        after, upto = wanted.beyond(found[-1].number, after, upto)


def event_filter(view: TrialView, query: AuditQuery) -> EventFilter:
    """The query, with the participant and the site spelt as the log spells them."""
    row = participants.find(view.connection, view.row.id, query.participant) if query.participant else None
    site = query.site and view.trial.site_choices.label("site", query.site)
    return replace(query.wanted(), participant=row.id if row else query.participant, site=site)


def read_service_log(service: Service, actor: Actor, query: LogQuery) -> Page[Event]:
    """A token limited to a trial reads that trial's events. To audit it, one also needs those of every trial."""
    actor.require(Action.READ_SERVICE_LOG)
    shared = [name for name, kind in EVENT_TYPES.items() if not issubclass(kind, JobEvent)]
    wanted = replace(
        query.wanted(), trial=actor.trial, for_every_trial=shared if actor.may(Action.READ_LOG) else ()
    )
    with service.database.transaction() as connection:
        after, upto = query.span(events.end_of(connection, SERVICE_LOG).events)
        return _page(connection, SERVICE_LOG, wanted, after, upto, query.limit, sealed=True)


def _page(
    connection: Connection, log: str, wanted: EventFilter, after: int, upto: int, limit: int, sealed: bool
) -> Page[Event]:
    found = events.page(connection, log, wanted, after, upto, limit + 1)
    items, cursor = split(
        found, limit, lambda event: "{}-{}".format(*wanted.beyond(event.number, after, upto))
    )
    return Page(items=[shown(event, sealed) for event in items], next=cursor)


def shown(event: Event, sealed: bool) -> Event:
    return event if sealed else event.without_sealed()
