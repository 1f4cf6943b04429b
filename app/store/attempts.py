"""Counts of attempts to sign in, shared by every process."""

from datetime import timedelta

from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.tables import attempts

KEPT = timedelta(days=1)


def lock(connection: Connection, key: bytes) -> tuple[int, timedelta]:
    """How many attempts were counted, and how long ago the latest was."""
    old = select(attempts.c.key).where(attempts.c.latest_at < func.now() - KEPT)
    connection.execute(delete(attempts).where(attempts.c.key.in_(old.with_for_update(skip_locked=True))))
    statement = (
        insert(attempts)
        .values(key=key, count=0, latest_at=func.now())
        .on_conflict_do_update(index_elements=["key"], set_={"count": attempts.c["count"]})
        .returning(attempts.c["count"], func.clock_timestamp() - attempts.c.latest_at)
    )
    count, age = connection.execute(statement).one()
    return count, age


def count_one(connection: Connection, key: bytes) -> None:
    statement = update(attempts).values(count=attempts.c["count"] + 1, latest_at=func.now())
    connection.execute(statement.where(attempts.c.key == key))


def forget(connection: Connection, key: bytes) -> None:
    connection.execute(delete(attempts).where(attempts.c.key == key))
