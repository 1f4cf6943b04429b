"""The queue of what is to leave the service. A delivery says what goes to whom, and not how it is sent."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Any, Literal, NamedTuple, get_args

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from app.store.master_key import MasterKey
from app.store.tables import deliveries, subscriptions

Channel = Literal["email"]
DeliveryStatus = Literal["waiting", "sent", "failed", "cancelled"]
ACCOUNT = "account"  # the topic of invitations and password resets
TRIED_FOR = timedelta(days=3)
KEPT_FOR = timedelta(days=30)


@dataclass
class DeliveryRow:
    id: str
    channel: Channel
    recipient: str
    topic: str
    subscription: str | None
    first_event: int | None
    last_event: int | None
    encrypted: bytes | None
    status: DeliveryStatus
    attempts: int
    error: str | None
    created_at: datetime
    due_at: datetime
    give_up_at: datetime
    finished_at: datetime | None


_COLUMNS = [deliveries.c[field.name] for field in fields(DeliveryRow)]
_WAITING = deliveries.c.status == "waiting"
_UNSENT = deliveries.c.status.in_(["waiting", "failed"])
_TROUBLED = _UNSENT & deliveries.c.error.is_not(None)


def add(
    connection: Connection,
    channel: Channel,
    recipient: str,
    topic: str,
    urgent: bool = False,
    wait: timedelta = timedelta(0),
    **content: Any,
) -> None:
    """`content` is `encrypted`, or else a `subscription` and the numbers of the events to tell of."""
    connection.execute(
        insert(deliveries).values(
            id=secrets.token_hex(16),
            channel=channel,
            recipient=recipient,
            topic=topic,
            urgent=urgent,
            status="waiting",
            attempts=0,
            claimed=False,
            created_at=func.clock_timestamp(),
            due_at=func.clock_timestamp() + wait,
            give_up_at=func.now() + TRIED_FOR,
            **content,
        )
    )


def claim(connection: Connection, channels: Sequence[Channel], lease: timedelta) -> DeliveryRow | None:
    """The next one that is due. It is due again after `lease`, so a sender that dies holds nothing."""
    first = (
        select(deliveries.c.id)
        .where(_WAITING, deliveries.c.due_at <= func.now(), deliveries.c.channel.in_(channels))
        .order_by(deliveries.c.urgent.desc(), deliveries.c.due_at)
        .limit(1)
        .with_for_update(skip_locked=True)
    )
    statement = (
        update(deliveries)
        .where(deliveries.c.id == first.scalar_subquery())
        .values(attempts=deliveries.c.attempts + 1, claimed=True, due_at=func.now() + lease)
    )
    row = connection.execute(statement.returning(*_COLUMNS)).first()
    return None if row is None else DeliveryRow(*row)


def finish(connection: Connection, row: DeliveryRow, status: Literal["sent", "cancelled"]) -> None:
    ended = {"status": status, "encrypted": None, "claimed": False, "error": None, "finished_at": func.now()}
    _change(connection, deliveries.c.id == row.id, **ended)


def postpone(connection: Connection, row: DeliveryRow, error: str, wait: timedelta | None) -> None:
    """After a failed attempt. It is given up if there is no `wait`, or if its time is over."""
    held = _WAITING & (deliveries.c.id == row.id) & (deliveries.c.attempts == row.attempts)
    in_time = deliveries.c.give_up_at > func.now()
    noted = {"claimed": False, "error": error}
    if wait is None or not _change(connection, held & in_time, **noted, due_at=func.now() + wait):
        _change(connection, held, **noted, status="failed", finished_at=func.now())


def extend(connection: Connection, subscription: str, topic: str, last_event: int) -> bool:
    """Adds events to the delivery that is still gathering them, if there is one."""
    gathering = _WAITING & (deliveries.c.attempts == 0) & (deliveries.c.due_at > func.clock_timestamp())
    return bool(_change(connection, _of(subscription, topic) & gathering, last_event=last_event))


def is_waiting(connection: Connection, subscription: str, topic: str) -> bool:
    return (
        connection.execute(select(deliveries.c.id).where(_of(subscription, topic), _WAITING)).first()
        is not None
    )


def routine_since(connection: Connection, subscription: str, period: timedelta) -> int:
    recent = ~deliveries.c.urgent & (deliveries.c.created_at > func.now() - period)
    return connection.execute(select(func.count()).where(_of(subscription), recent)).scalar_one()


def retry(connection: Connection, subscription: str | None) -> int:
    """Makes each delivery that has met a failure due, unless an attempt is under way."""
    times = {"due_at": func.now(), "give_up_at": func.now() + TRIED_FOR, "finished_at": None}
    return _change(
        connection,
        _of(subscription) & _TROUBLED & ~deliveries.c.claimed,
        status="waiting",
        error=None,
        **times,
    )


def cancel(connection: Connection, subscription: str) -> None:
    _change(connection, _of(subscription) & _UNSENT, status="cancelled", finished_at=func.now())


class Backlog(NamedTuple):
    waiting: int
    failed: int
    last_sent_at: datetime | None
    error: str | None


def backlog(connection: Connection, subscription: str) -> Backlog:
    status = deliveries.c.status
    figures = select(
        func.count().filter(_WAITING),
        func.count().filter(status == "failed"),
        func.max(deliveries.c.finished_at).filter(status == "sent"),
    )
    waiting, failed, last_sent_at = connection.execute(figures.where(_of(subscription))).one()
    latest = problems(connection, subscription, 1) if waiting or failed else []
    return Backlog(waiting, failed, last_sent_at, latest[0].error if latest else None)


class DeliveryProblem(NamedTuple):
    recipient: str
    status: DeliveryStatus
    error: str
    created_at: datetime
    due_at: datetime


def problems(connection: Connection, subscription: str | None, limit: int = 200) -> list[DeliveryProblem]:
    """Newest first."""
    query = select(*(deliveries.c[name] for name in DeliveryProblem._fields)).where(
        _of(subscription), _TROUBLED
    )
    rows = connection.execute(query.order_by(deliveries.c.created_at.desc()).limit(limit))
    return [DeliveryProblem._make(row) for row in rows]


def troubled_in(connection: Connection, trial: str) -> tuple[int, datetime | None]:
    """How many of a trial's deliveries have met a failure, and when the latest was made."""
    query = select(func.count(), func.max(deliveries.c.created_at)).join(subscriptions)
    count, latest = connection.execute(query.where(subscriptions.c.trial == trial, _TROUBLED)).one()
    return count, latest


def longest_wait(connection: Connection) -> float:
    """In seconds, of those that are due or have met a failure."""
    late = _WAITING & ((deliveries.c.due_at <= func.now()) | (deliveries.c.attempts > 0))
    age = func.extract("epoch", func.now() - func.min(deliveries.c.created_at))
    return max(float(connection.scalar(select(age).where(late)) or 0), 0)


def forget_old(connection: Connection) -> None:
    connection.execute(delete(deliveries).where(deliveries.c.finished_at < func.now() - KEPT_FOR))


def reencrypt(connection: Connection, key: MasterKey) -> None:
    stored = select(deliveries.c.id, deliveries.c.encrypted).where(deliveries.c.encrypted.is_not(None))
    for id, encrypted in connection.execute(stored.with_for_update()).all():
        if key.opens(encrypted):
            _change(connection, deliveries.c.id == id, encrypted=key.encrypt(key.decrypt(encrypted)))


def by_status(connection: Connection) -> dict[str, int]:
    counts = connection.execute(select(deliveries.c.status, func.count()).group_by(deliveries.c.status))
    return dict.fromkeys(get_args(DeliveryStatus), 0) | {row[0]: row[1] for row in counts}


def _of(subscription: str | None, topic: str | None = None) -> ColumnElement[bool]:
    """None stands for the mail of accounts."""
    own = deliveries.c.subscription == subscription
    return own if topic is None else own & (deliveries.c.topic == topic)


def _change(connection: Connection, which: ColumnElement[bool], **values: Any) -> int:
    return connection.execute(update(deliveries).where(which).values(**values)).rowcount
