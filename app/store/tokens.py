"""Queries on tokens."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection, bindparam, insert, select, update

from app.store.chain import Document
from app.store.database import Prepared
from app.store.events import SERVICE_LOG
from app.store.tables import events, tokens

Role = Literal["admin", "site", "pharmacy", "statistician", "board", "auditor"]


@dataclass
class TokenRow:
    id: str
    number: int
    name: str
    role: Role
    trial: str | None
    site: str | None
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None = None


_ALL = select(*(tokens.c[field.name] for field in fields(TokenRow)))
_BY_DIGEST = Prepared(_ALL.where(tokens.c.digest == bindparam("digest")))

_WITH_EVENT = tokens.join(events, (events.c.log == SERVICE_LOG) & (events.c.number == tokens.c.number))


def add(connection: Connection, row: TokenRow, digest: bytes) -> None:
    connection.execute(insert(tokens), {**vars(row), "digest": digest})


def by_digest(connection: Connection, digest: bytes) -> TokenRow | None:
    row = _BY_DIGEST.run(connection, {"digest": digest})
    return None if row is None else TokenRow(*row)


def find(connection: Connection, token_id: str) -> TokenRow | None:
    row = connection.execute(_ALL.where(tokens.c.id == token_id)).first()
    return None if row is None else TokenRow(*row)


def issuer(connection: Connection, token_id: str | None) -> Document | None:
    """The actor of the event that made the token."""
    query = select(events.c.actor).select_from(_WITH_EVENT).where(tokens.c.id == token_id)
    return connection.execute(query).scalar()


def with_issuers(connection: Connection, trial: str | None) -> list[tuple[TokenRow, Document]]:
    """Oldest first: those that can reach this trial, or all of them."""
    query = _ALL.add_columns(events.c.actor).select_from(_WITH_EVENT).order_by(tokens.c.number)
    if trial is not None:
        query = query.where((tokens.c.trial == trial) | tokens.c.trial.is_(None))
    return [(TokenRow(*row[:-1]), row.actor) for row in connection.execute(query)]


def page(
    connection: Connection, roles: list[Role], trial: str | None, after: int, limit: int
) -> list[TokenRow]:
    query = (
        _ALL.where(tokens.c.number > after, tokens.c.role.in_(roles)).order_by(tokens.c.number).limit(limit)
    )
    if trial is not None:
        query = query.where(tokens.c.trial == trial)
    return [TokenRow(*row) for row in connection.execute(query)]


def revoke(connection: Connection, token_id: str, at: datetime) -> None:
    connection.execute(update(tokens).where(tokens.c.id == token_id).values(revoked_at=at))
