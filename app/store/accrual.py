"""Counts of participants over all arms. No query here reads an arm or an outcome's value."""

from datetime import date, datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Date, cast, func, select

from app.store.tables import participants

_column = participants.c
_HAS_OUTCOME = _column.outcome.is_not(None)


class SiteCount(NamedTuple):
    site: str | None
    enrolled: int = 0
    outcomes: int = 0
    latest: datetime | None = None
    due: int = 0  # this and the next are summed over the outcomes, by those who need them
    overdue: int = 0


def by_site(connection: Connection, trial: str) -> list[SiteCount]:
    query = select(
        _column.site, func.count(), func.count().filter(_HAS_OUTCOME), func.max(_column.randomized_at)
    )
    rows = connection.execute(query.where(_column.trial == trial).group_by(_column.site))
    return [SiteCount(*row) for row in rows]


def enrolled_by_day(connection: Connection, trial: str) -> dict[date, int]:
    return _by_day(connection, _column.randomized_at, _column.trial == trial)


def outcomes_by_day(connection: Connection, trial: str) -> dict[date, int]:
    return _by_day(connection, _column.outcome_recorded_at, (_column.trial == trial) & _HAS_OUTCOME)


def _by_day(
    connection: Connection, moment: ColumnElement[datetime], wanted: ColumnElement[bool]
) -> dict[date, int]:
    day = cast(func.timezone("UTC", moment), Date).label("day")
    rows = connection.execute(select(day, func.count()).where(wanted).group_by("day"))
    return {row[0]: row[1] for row in rows}
