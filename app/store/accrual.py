"""Counts of participants over all arms. No query here reads an arm or an outcome's value."""

from collections import Counter
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, extract, func, select

from app.store.tables import participants

_column = participants.c
_EPOCH, _QUARTER_SECONDS = datetime(1970, 1, 1, tzinfo=UTC), 900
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


def enrolled_by_day(connection: Connection, trial: str, zone: tzinfo) -> dict[date, int]:
    return _by_day(connection, _column.randomized_at, _column.trial == trial, zone)


def outcomes_by_day(connection: Connection, trial: str, zone: tzinfo) -> dict[date, int]:
    return _by_day(connection, _column.outcome_recorded_at, (_column.trial == trial) & _HAS_OUTCOME, zone)


def _by_day(
    connection: Connection, moment: ColumnElement[datetime], wanted: ColumnElement[bool], zone: tzinfo
) -> dict[date, int]:
    # Every zone's day starts on a quarter of an hour. PostgreSQL may not know the zone by its name.
    quarter = func.floor(extract("epoch", moment) / _QUARTER_SECONDS).label("quarter")
    days: Counter[date] = Counter()
    for number, count in connection.execute(select(quarter, func.count()).where(wanted).group_by("quarter")):
        days[(_EPOCH + timedelta(seconds=int(number) * _QUARTER_SECONDS)).astimezone(zone).date()] += count
    return days
