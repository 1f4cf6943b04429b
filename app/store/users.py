"""Queries on people's accounts and their grants. Change them only under the lock of the service's log."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, insert, select, update

from app.store.chain import Document
from app.store.tables import grants, users
from app.store.tokens import Role


@dataclass
class UserRow:
    id: str
    number: int
    email: str
    name: str
    created_at: datetime
    closed_at: datetime | None = None
    password_hash: str | None = field(default=None, repr=False)
    encrypted_totp: bytes | None = field(default=None, repr=False)
    totp_step: int | None = None
    recovery_digests: list[str] | None = field(default=None, repr=False)
    link_seen_by: Document | None = None
    oidc_issuer: str | None = None
    oidc_subject: str | None = None

    @property
    def has_signed_up(self) -> bool:
        return self.password_hash is not None or self.oidc_subject is not None


@dataclass
class GrantRow:
    id: str
    number: int
    user_id: str
    role: Role
    trial: str | None
    site: str | None
    granted_at: datetime
    granted_by: Document
    ended_at: datetime | None = None


def add(connection: Connection, row: UserRow) -> None:
    connection.execute(insert(users), vars(row))


def change(connection: Connection, row: UserRow, **columns: Any) -> None:
    connection.execute(update(users).where(users.c.id == row.id).values(columns))
    vars(row).update(columns)


def find(connection: Connection, user_id: str) -> UserRow | None:
    return _one(connection, users.c.id == user_id)


def by_email(connection: Connection, email: str) -> UserRow | None:
    """The account that is not closed."""
    return _one(connection, users.c.email == email, users.c.closed_at.is_(None))


def by_identity(connection: Connection, issuer: str, subject: str) -> UserRow | None:
    """The account that is not closed."""
    return _one(
        connection,
        users.c.oidc_issuer == issuer,
        users.c.oidc_subject == subject,
        users.c.closed_at.is_(None),
    )


def any_exists(connection: Connection) -> bool:
    return _one(connection) is not None


def _one(connection: Connection, *conditions: ColumnElement[bool]) -> UserRow | None:
    row = connection.execute(select(users).where(*conditions).limit(1)).first()
    return None if row is None else UserRow(**row._asdict())


def page(
    connection: Connection, roles: list[Role], trial: str | None, after: int, limit: int
) -> list[UserRow]:
    """Those who hold or held one of these roles, in this trial if one is given."""
    holders = select(grants.c.user_id).where(grants.c.role.in_(roles))
    if trial is not None:
        holders = holders.where(grants.c.trial == trial)
    query = select(users).where(users.c.number > after, users.c.id.in_(holders))
    return [
        UserRow(**row._asdict()) for row in connection.execute(query.order_by(users.c.number).limit(limit))
    ]


def add_grant(connection: Connection, row: GrantRow) -> None:
    connection.execute(insert(grants), vars(row))


def end_grant(connection: Connection, row: GrantRow, at: datetime) -> None:
    connection.execute(update(grants).where(grants.c.id == row.id).values(ended_at=at))
    row.ended_at = at


def grants_of(connection: Connection, user_ids: Sequence[str]) -> list[GrantRow]:
    """Oldest first, with those that have ended."""
    return _grants(connection, grants.c.user_id.in_(user_ids))


def held_grants(connection: Connection, user_id: str) -> list[GrantRow]:
    return _grants(connection, grants.c.user_id == user_id, grants.c.ended_at.is_(None))


def grants_of_address(connection: Connection, email: str) -> list[GrantRow]:
    """Those of closed accounts too: a person who comes back still knows what they saw."""
    return _grants(connection, grants.c.user_id.in_(select(users.c.id).where(users.c.email == email)))


def _grants(connection: Connection, *conditions: ColumnElement[bool]) -> list[GrantRow]:
    query = select(grants).where(*conditions).order_by(grants.c.number)
    return [GrantRow(**row._asdict()) for row in connection.execute(query)]


def grantor(connection: Connection, grant_id: str) -> Document | None:
    return connection.execute(select(grants.c.granted_by).where(grants.c.id == grant_id)).scalar()


def grantors(connection: Connection) -> dict[str, Document]:
    return {row.id: row.granted_by for row in connection.execute(select(grants.c.id, grants.c.granted_by))}


def history(
    connection: Connection,
    trial: str | None,
    since: datetime | None,
    until: datetime | None,
    after: int,
    limit: int,
) -> list[tuple[GrantRow, str, str]]:
    """The grants that reach this trial and were held in the period, each with its holder's name and address."""
    query = select(grants, users.c.name, users.c.email).join(users).where(grants.c.number > after)
    if trial is not None:
        query = query.where((grants.c.trial == trial) | grants.c.trial.is_(None))
    if since is not None:
        query = query.where(grants.c.ended_at.is_(None) | (grants.c.ended_at >= since))
    if until is not None:
        query = query.where(grants.c.granted_at <= until)
    rows = connection.execute(query.order_by(grants.c.number).limit(limit))
    return [(GrantRow(*row[:-2]), row.name, row.email) for row in rows]
