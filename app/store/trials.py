"""Queries on trials."""

from dataclasses import dataclass, fields
from datetime import datetime
from functools import cache
from typing import Any

from sqlalchemy import Connection, bindparam, select, update
from sqlalchemy.dialects.postgresql import insert

from app.protocol.timeline import Status
from app.store.database import Prepared
from app.store.tables import trials


@dataclass
class TrialRow:
    id: str
    status: Status
    created_at: datetime
    status_changed_at: datetime
    definition_digest: str
    encrypted_key: bytes | None
    state: bytes | None
    enrolled: int
    events: int
    head: str
    head_signature: str | None = None
    encrypted_id_key: bytes | None = None
    paused_sites: list[str] | None = None


_ALL = select(*(trials.c[field.name] for field in fields(TrialRow)))
_BY_ID = trials.c.id == bindparam("trial")
_READ = Prepared(_ALL.where(_BY_ID))
_LOCK = Prepared(_ALL.where(_BY_ID).with_for_update(key_share=True))


def add(connection: Connection, row: TrialRow, definition: dict[str, Any]) -> bool:
    """False if the id is taken."""
    statement = insert(trials).on_conflict_do_nothing().returning(trials.c.id)
    return connection.execute(statement, {**vars(row), "definition": definition}).first() is not None


def find(connection: Connection, trial: str, lock: bool = False) -> TrialRow | None:
    row = (_LOCK if lock else _READ).run(connection, {"trial": trial})
    return None if row is None else TrialRow(*row)


def definition(connection: Connection, trial: str) -> tuple[str, dict[str, Any]]:
    """The definition and its digest, read together."""
    query = select(trials.c.definition_digest, trials.c.definition).where(trials.c.id == trial)
    digest, document = connection.execute(query).one()
    return digest, document


def ids(connection: Connection, after: str = "") -> list[str]:
    return list(connection.scalars(select(trials.c.id).where(trials.c.id > after).order_by(trials.c.id)))


def change(connection: Connection, trial: str, columns: dict[str, Any]) -> None:
    _update_of(tuple(columns)).run(connection, {"trial": trial, **columns})


@cache
def _update_of(columns: tuple[str, ...]) -> Prepared:
    return Prepared(update(trials).where(_BY_ID), columns)


def existed(connection: Connection, trial: str | None, at: datetime) -> bool:
    """Whether this trial, or with None any trial, was defined by then."""
    query = select(trials.c.id).where(trials.c.created_at <= at).limit(1)
    return connection.scalar(query if trial is None else query.where(trials.c.id == trial)) is not None


def any_enrolled(connection: Connection) -> bool:
    return connection.scalar(select(trials.c.id).where(trials.c.enrolled > 0).limit(1)) is not None
