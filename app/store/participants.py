"""Queries on participants."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, bindparam, insert, select, update

from app.definition.outline import Covariates, Stratum
from app.definition.text import fold
from app.store.tables import participants


@dataclass
class ParticipantRow:
    sequence: int
    id: str
    site: str | None
    covariates: Covariates
    stratum: Stratum
    arm: str
    randomized_at: datetime
    memo: bytes | None = None
    outcome: str | float | None = None
    outcome_recorded_at: datetime | None = None


_column = participants.c
_IN_TRIAL = _column.trial == bindparam("in_trial")
_ALL = select(*(_column[field.name] for field in fields(ParticipantRow))).where(_IN_TRIAL)
_BY_ID = _ALL.where(_column.folded_id == bindparam("folded"))
_INSERT = insert(participants)
_UPDATE = update(participants).where(_IN_TRIAL, _column.sequence == bindparam("at_sequence"))


def add(connection: Connection, trial: str, row: ParticipantRow) -> None:
    connection.execute(_INSERT, {**vars(row), "trial": trial, "folded_id": fold(row.id)})


def find(connection: Connection, trial: str, participant: str) -> ParticipantRow | None:
    row = connection.execute(_BY_ID, {"in_trial": trial, "folded": fold(participant)}).first()
    return None if row is None else ParticipantRow(*row)


def page(
    connection: Connection, trial: str, site: str | None, after: int, limit: int
) -> list[ParticipantRow]:
    query = _ALL.where(_column.sequence > after).order_by(_column.sequence).limit(limit)
    if site is not None:
        query = query.where(_column.site == site)
    return [ParticipantRow(*row) for row in connection.execute(query, {"in_trial": trial})]


def change(connection: Connection, trial: str, changes: dict[int, dict[str, Any]]) -> None:
    """Sets columns by sequence number. Every entry names the same columns."""
    if changes:
        rows = [
            {"in_trial": trial, "at_sequence": sequence, **columns} for sequence, columns in changes.items()
        ]
        connection.execute(_UPDATE, rows)
