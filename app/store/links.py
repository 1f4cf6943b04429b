"""Queries on one-time links. Only a link's digest is stored."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection, delete, func, insert, select

from app.store.chain import Document
from app.store.tables import links

# An invitation replaces the password and the second factor. A link for the password leaves the second factor.
Purpose = Literal["set-up", "invitation", "password"]


@dataclass
class LinkRow:
    digest: bytes
    purpose: Purpose
    user_id: str | None
    seen_by: Document | None
    expires_at: datetime


def add(connection: Connection, row: LinkRow) -> None:
    connection.execute(delete(links).where(links.c.expires_at <= func.now()))
    connection.execute(insert(links), vars(row))


def find(connection: Connection, digest: bytes) -> LinkRow | None:
    query = select(links).where(links.c.digest == digest, links.c.expires_at > func.now())
    row = connection.execute(query).first()
    return None if row is None else LinkRow(**row._asdict())


def remove_all(connection: Connection, user_id: str | None) -> None:
    """One person's, or with None the set-up links."""
    connection.execute(delete(links).where(links.c.user_id == user_id))
