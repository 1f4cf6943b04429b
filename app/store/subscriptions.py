"""Queries on subscriptions. Each remembers how far its trial's log has been read for it."""

from dataclasses import dataclass, fields
from datetime import date, datetime
from typing import Any

from sqlalchemy import Connection, Executable, Text, cast, insert, select, update

from app.store.deliveries import Channel
from app.store.tables import subscriptions, trials

OVERDUE = "outcomes_overdue"  # the one topic that is not a type of event


@dataclass
class SubscriptionRow:
    id: str
    number: int
    trial: str
    channel: Channel
    recipient: str
    events: list[str]
    site: str | None
    created_at: datetime
    last_event: int
    last_digest: date | None = None
    ended_at: datetime | None = None


_ALL = select(*(subscriptions.c[field.name] for field in fields(SubscriptionRow)))
_LIVE = subscriptions.c.ended_at.is_(None)


def add(connection: Connection, row: SubscriptionRow) -> None:
    connection.execute(insert(subscriptions), vars(row))


def find(connection: Connection, id: str) -> SubscriptionRow | None:
    return _one(connection, _ALL.where(subscriptions.c.id == id))


def take(connection: Connection, id: str) -> SubscriptionRow | None:
    """Locked, unless it has ended or another sender has it."""
    query = _ALL.where(subscriptions.c.id == id, _LIVE)
    return _one(connection, query.with_for_update(skip_locked=True, key_share=True))


def of_trial(connection: Connection, trial: str, after: int = 0) -> list[SubscriptionRow]:
    """The live ones, oldest first."""
    query = _ALL.where(subscriptions.c.trial == trial, _LIVE, subscriptions.c.number > after)
    return [SubscriptionRow(*row) for row in connection.execute(query.order_by(subscriptions.c.number))]


def behind(connection: Connection, today: date) -> list[str]:
    """The ids of those whose trial has new events, or that have not had today's digest."""
    wants_digest = cast(subscriptions.c.events, Text).contains(OVERDUE, autoescape=True)
    digest = wants_digest & subscriptions.c.last_digest.is_distinct_from(today)
    query = select(subscriptions.c.id).join(trials)
    return list(
        connection.scalars(query.where(_LIVE, (trials.c.events > subscriptions.c.last_event) | digest))
    )


def change(connection: Connection, id: str, **values: Any) -> None:
    connection.execute(update(subscriptions).where(subscriptions.c.id == id).values(**values))


def skip_history(connection: Connection) -> None:
    """No event that the logs hold now will be told."""
    end = select(trials.c.events).where(trials.c.id == subscriptions.c.trial).scalar_subquery()
    connection.execute(update(subscriptions).values(last_event=end))


def _one(connection: Connection, query: Executable) -> SubscriptionRow | None:
    row = connection.execute(query).first()
    return None if row is None else SubscriptionRow(*row)
