"""Queries on the console's sessions."""

from datetime import timedelta

from sqlalchemy import Connection, delete, func, insert, update

from app.store.tables import sessions

IDLE = timedelta(minutes=30)
LONGEST = timedelta(hours=12)
_LIVE = (sessions.c.seen_at > func.now() - IDLE) & (sessions.c.started_at > func.now() - LONGEST)


def add(connection: Connection, digest: bytes, token: str, person: str | None) -> None:
    connection.execute(delete(sessions).where(~_LIVE))
    row = {
        "digest": digest,
        "token": token,
        "person": person,
        "started_at": func.now(),
        "seen_at": func.now(),
    }
    connection.execute(insert(sessions).values(row))


def touch(connection: Connection, digest: bytes) -> tuple[str, str | None] | None:
    """A live session's token id and person. Asking keeps it alive."""
    statement = update(sessions).where(sessions.c.digest == digest, _LIVE).values(seen_at=func.now())
    row = connection.execute(statement.returning(sessions.c.token, sessions.c.person)).first()
    return None if row is None else (row.token, row.person)


def remove(connection: Connection, digest: bytes) -> None:
    connection.execute(delete(sessions).where(sessions.c.digest == digest))
