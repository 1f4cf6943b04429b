"""Queries on screenings, which are kept only as events. None reads a sealed part."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from app.store.tables import events

_SITE, _CATEGORY = (events.c.data[name].as_string().label(name) for name in ("site", "category"))


class ScreeningRow(NamedTuple):
    category: str
    at: datetime


def _of(trial: str, site: str | None) -> list[ColumnElement[bool]]:
    at_site = [] if site is None else [events.c.data["site"].as_string() == site]
    return [events.c.log == trial, events.c.type == "screening_recorded", *at_site]


def find(connection: Connection, trial: str, site: str | None, request_id: str) -> ScreeningRow | None:
    same = events.c.data["request_id"].as_string() == request_id
    row = connection.execute(select(_CATEGORY, events.c.at).where(*_of(trial, site), same)).first()
    return None if row is None else ScreeningRow(*row)


def counts(
    connection: Connection, trial: str, upto: int, site: str | None = None
) -> dict[tuple[str | None, str], int]:
    """By site and category, up to an event."""
    query = select(_SITE, _CATEGORY, func.count()).where(*_of(trial, site), events.c.number <= upto)
    return {(row[0], row[1]): row[2] for row in connection.execute(query.group_by("site", "category"))}
