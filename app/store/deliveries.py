"""The queue of what is to leave the service. A delivery says what goes to whom, and not how it is sent."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Any, Literal, get_args

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from app.store.master_key import MasterKey
from app.store.tables import deliveries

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
        .values(attempts=deliveries.c.attempts + 1, due_at=func.now() + lease)
    )
    row = connection.execute(statement.returning(*_COLUMNS)).first()
    return None if row is None else DeliveryRow(*row)


def finish(connection: Connection, row: DeliveryRow, status: Literal["sent", "cancelled"]) -> None:
    ended = {"status": status, "encrypted": None, "error": None, "finished_at": func.now()}
    _change(connection, deliveries.c.id == row.id, **ended)


def postpone(connection: Connection, row: DeliveryRow, error: str, wait: timedelta | None) -> None:
    """After a failed attempt. It is given up if there is no `wait`, or if its time is over."""
    held = _WAITING & (deliveries.c.id == row.id) & (deliveries.c.attempts == row.attempts)
    in_time = deliveries.c.give_up_at > func.now()
    if not (wait is not None and _change(connection, held & in_time, error=error, due_at=func.now() + wait)):
        _change(connection, held, status="failed", error=error, finished_at=func.now())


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


def _change(connection: Connection, which: ColumnElement[bool], **values: Any) -> int:
    return connection.execute(update(deliveries).where(which).values(**values)).rowcount
