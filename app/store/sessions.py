"""Queries on the console's sessions."""

from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Literal

from sqlalchemy import Connection, delete, func, insert, select, update

from app.store.tables import sessions

IDLE = timedelta(minutes=30)
LONGEST = timedelta(hours=12)
_LIVE = (sessions.c.seen_at > func.now() - IDLE) & (sessions.c.started_at > func.now() - LONGEST)

# How far a person has shown who they are. A session that awaits a code opens nothing.
Proof = Literal["awaiting code", "one factor", "two factors"]


@dataclass
class SessionRow:
    token: str | None = None
    person: str | None = None  # the name that was typed beside a token
    user_id: str | None = None
    proof: Proof | None = None
    grant_id: str | None = None


def add(connection: Connection, digest: bytes, row: SessionRow) -> None:
    connection.execute(delete(sessions).where(~_LIVE))
    connection.execute(
        insert(sessions).values(**vars(row), digest=digest, started_at=func.now(), seen_at=func.now())
    )


def touch(connection: Connection, digest: bytes) -> tuple[SessionRow, timedelta] | None:
    """A live session and its age. Asking keeps it alive."""
    statement = update(sessions).where(sessions.c.digest == digest, _LIVE).values(seen_at=func.now())
    columns = [sessions.c[field.name] for field in fields(SessionRow)]
    row = connection.execute(statement.returning(*columns, func.now() - sessions.c.started_at)).first()
    return None if row is None else (SessionRow(*row[:-1]), row[-1])


def choose_grant(connection: Connection, digest: bytes, grant_id: str | None) -> None:
    connection.execute(update(sessions).where(sessions.c.digest == digest).values(grant_id=grant_id))


def keep_identity(connection: Connection, digest: bytes, issuer: str, subject: str) -> None:
    statement = update(sessions).values(oidc_issuer=issuer, oidc_subject=subject)
    connection.execute(statement.where(sessions.c.digest == digest))


def kept_identity(connection: Connection, digest: bytes) -> tuple[str, str] | None:
    query = select(sessions.c.oidc_issuer, sessions.c.oidc_subject).where(sessions.c.digest == digest)
    row = connection.execute(query).first()
    return (row.oidc_issuer, row.oidc_subject) if row and row.oidc_subject else None


def remove(connection: Connection, digest: bytes) -> None:
    connection.execute(delete(sessions).where(sessions.c.digest == digest))


def remove_all(connection: Connection, user_id: str) -> None:
    connection.execute(delete(sessions).where(sessions.c.user_id == user_id))
