"""What a trial's admin and statistician are told without asking. It uses no sealed part of the log."""

from collections import Counter
from datetime import UTC, datetime, tzinfo
from typing import Literal

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor, issued_by_admin
from app.audit.events import LookTaken, ParticipantUnblinded, StatusChanged, UnblindedRead
from app.common.paging import TrialPage
from app.common.times import when
from app.store import deliveries, events
from app.trials.service import Service, TrialView

_MAX_NAMED = 5


class Notice(BaseModel):
    kind: Literal["emergency_unblindings", "locked_without_final_look", "mail_not_sent"]
    at: datetime = Field(description="The latest event that it tells of")
    headline: str
    detail: str


def read_notices(service: Service, actor: Actor, trial_id: str, local: bool = False) -> TrialPage[Notice]:
    """With `local`, the times in their words are in the trial's zone."""
    with service.reading(actor, Action.READ_NOTICES, trial_id) as view:
        zone = view.trial.zone() if local else UTC
        found = [
            notice for notice in (_early_lock(view, zone), _unblindings(view, zone), _unsent(view)) if notice
        ]
    return TrialPage(items=found, next=None, rehearsal=view.trial.rehearsal)


def final_look_taken(service: Service, actor: Actor, trial_id: str) -> bool:
    with service.reading(actor, Action.READ_NOTICES, trial_id) as view:
        return _has_final_look(view)


def _has_final_look(view: TrialView) -> bool:
    return any(LookTaken.read(event).final for event in view.events(LookTaken))


def _unblindings(view: TrialView, zone: tzinfo) -> Notice | None:
    found = events.activity(view.connection, view.row.id, ParticipantUnblinded.type_name)
    if not found:
        return None
    sites: Counter[str] = Counter()
    holders: Counter[str] = Counter()
    for one in found:
        sites[one.site or ""] += one.events
        holders[one.name] += one.events
    total, latest = holders.total(), max(one.latest for one in found)
    patients = events.participants_in(view.connection, view.row.id, ParticipantUnblinded.type_name)
    return Notice(
        kind="emergency_unblindings",
        at=latest,
        headline=f"{total:,} emergency {'unblinding' if total == 1 else 'unblindings'}",
        detail=(
            f"Participants unblinded: {patients:,} of {view.row.enrolled:,}. The latest was on {when(latest, zone)}. "
            + (f"By site: {_ranked(sites)}. " if view.trial.sites else "")
            + f"By whom: {_ranked(holders)}. The statistician can read each reason in the audit log."
        ),
    )


def _early_lock(view: TrialView, zone: tzinfo) -> Notice | None:
    # A status that was altered in the database has no event. Verification reports that; this page must still open.
    if view.row.status != "locked" or _has_final_look(view) or not (changes := view.events(StatusChanged)):
        return None
    lock = changes[-1]
    readers: Counter[str] = Counter()
    for one in events.activity(view.connection, view.row.id, UnblindedRead.type_name, after=lock.number):
        if issued_by_admin(one.role):
            readers[f"{one.name}, {one.role}"] += one.events
    person = f" for {lock.actor['on_behalf_of']}" if lock.actor["on_behalf_of"] else ""
    return Notice(
        kind="locked_without_final_look",
        at=view.row.status_changed_at,
        headline="The trial was locked, and no final look was taken",
        detail=(
            f"It was locked by {lock.actor['name']}{person} on {when(lock.at, zone)}, with {view.row.enrolled:,} of "
            f"its {view.trial.sample_size:,} planned participants. The auditor role, which an admin can give, "
            "now shows every arm and outcome. "
            + (
                f"Reads of arms since then, in roles that an admin can give: {_ranked(readers)}."
                if readers
                else "Nobody has read arms in such a role since."
            )
        ),
    )


def _unsent(view: TrialView) -> Notice | None:
    count, latest = deliveries.troubled_in(view.connection, view.row.id)
    if latest is None:
        return None
    return Notice(
        kind="mail_not_sent",
        at=latest,
        headline=f"{count:,} {'message' if count == 1 else 'messages'} could not be sent",
        detail="An admin can see why, and try again, on the trial's E-mail page.",
    )


def _ranked(counts: Counter[str]) -> str:
    ranked = sorted(counts.items(), key=lambda entry: (-entry[1], entry[0]))
    rest = len(ranked) - _MAX_NAMED
    named = "; ".join(f"{name} ({count:,})" for name, count in ranked[:_MAX_NAMED])
    return f"{named}; and {rest:,} more" if rest > 0 else named
