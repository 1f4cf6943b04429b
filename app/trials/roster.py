"""The trial manager's lists. They hold only what is public in the log: no arm, outcome or reason."""

from datetime import datetime
from typing import TypeVar

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor
from app.audit.events import DeviationKind, DeviationRecorded, ParticipantTransferred, ParticipantUnblinded
from app.audit.payload import ParticipantEvent
from app.common.paging import Paging, TrialPage, split
from app.common.text import Name
from app.store import events, participants
from app.store.chain import Document, Event
from app.store.events import EventFilter
from app.store.participants import ParticipantFilter, ParticipantRow
from app.trials.service import Service, TrialView


class RosterEntry(BaseModel):
    id: str
    sequence: int
    site: str | None = Field(description="The site of enrollment")
    current_site: str | None = Field(description="The site that cares for the participant now")
    randomized_at: datetime
    manual: bool
    deviations: list[DeviationKind] = Field(description="Each kind that was recorded, once")
    unblinded_at: datetime | None = Field(description="The first emergency unblinding")


class SiteQuery(Paging):
    site: Name | None = None


class RosterQuery(SiteQuery):
    search: Name | None = Field(None, description="Part of an id or a code")


class ListedEvent(BaseModel):
    event: int = Field(description="Its number in the audit log")
    at: datetime
    participant: str
    site: str | None = Field(description="The participant's site from then on")
    by: str = Field(description="The person, or else the token's name")


class ListedDeviation(ListedEvent):
    kind: DeviationKind
    duplicate_of: str | None


class ListedTransfer(ListedEvent):
    previous_site: str


Item = TypeVar("Item", bound=ListedEvent)


def person_in(actor: Document) -> str:
    return str(actor.get("on_behalf_of") or actor["name"])


def _site(view: TrialView, query: SiteQuery) -> str | None:
    return query.site and view.trial.site_choices.label("site", query.site)


def _entry(row: ParticipantRow) -> RosterEntry:
    names = ("id", "sequence", "site", "current_site", "randomized_at", "manual", "unblinded_at")
    kinds = dict.fromkeys(deviation["kind"] for deviation in row.deviations)
    return RosterEntry(**{name: getattr(row, name) for name in names}, deviations=list(kinds))


def list_roster(service: Service, actor: Actor, trial_id: str, query: RosterQuery) -> TrialPage[RosterEntry]:
    with service.reading(actor, Action.READ_BLINDED_LISTS, trial_id) as view:
        (after,), wanted = query.numbers(), ParticipantFilter(_site(view, query), search=query.search)
        rows = participants.page(view.connection, trial_id, wanted, after, query.limit + 1)
    rows, cursor = split(rows, query.limit, lambda row: row.sequence)
    return TrialPage(items=list(map(_entry, rows)), next=cursor, rehearsal=view.trial.rehearsal)


def read_roster_entry(service: Service, actor: Actor, trial_id: str, participant: str) -> RosterEntry:
    with service.disclosing(actor, Action.READ_BLINDED_LISTS, trial_id) as view:
        return _entry(view.participant(participant))


def list_deviations(
    service: Service, actor: Actor, trial_id: str, query: SiteQuery
) -> TrialPage[ListedDeviation]:
    return _listed(service, actor, trial_id, query, DeviationRecorded, ListedDeviation)


def list_unblindings(
    service: Service, actor: Actor, trial_id: str, query: SiteQuery
) -> TrialPage[ListedEvent]:
    return _listed(service, actor, trial_id, query, ParticipantUnblinded, ListedEvent)


def list_transfers(
    service: Service, actor: Actor, trial_id: str, query: SiteQuery
) -> TrialPage[ListedTransfer]:
    return _listed(service, actor, trial_id, query, ParticipantTransferred, ListedTransfer)


def _listed(
    service: Service,
    actor: Actor,
    trial_id: str,
    query: SiteQuery,
    kind: type[ParticipantEvent],
    item: type[Item],
) -> TrialPage[Item]:
    """Newest first."""
    with service.reading(actor, Action.READ_BLINDED_LISTS, trial_id) as view:
        wanted = EventFilter([kind.type_name], site=_site(view, query), newest_first=True)
        (before,) = query.numbers()
        upto = before - 1 if before else view.row.events
        found = events.page(view.connection, trial_id, wanted, 0, upto, query.limit + 1)
    found, cursor = split(found, query.limit, lambda event: event.number)
    items = [_item(event, kind, item) for event in found]
    return TrialPage(items=items, next=cursor, rehearsal=view.trial.rehearsal)


def _item(event: Event, kind: type[ParticipantEvent], item: type[Item]) -> Item:
    payload = kind.read(event)
    public = {name: getattr(payload, name) for name in ("participant", *kind.public_fields)}
    return item.model_validate(public | {"event": event.number, "at": event.at, "by": person_in(event.actor)})
