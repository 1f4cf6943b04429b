"""Queries on what a look froze: its statistics, and its reports."""

from sqlalchemy import Connection, select
from sqlalchemy.dialects.postgresql import insert

from app.store.tables import looks, reports


def add_statistics(connection: Connection, trial: str, number: int, statistics: str) -> None:
    connection.execute(insert(looks), {"trial": trial, "number": number, "statistics": statistics})


def statistics(connection: Connection, trial: str, number: int) -> str | None:
    found: str | None = connection.scalar(
        select(looks.c.statistics).where(looks.c.trial == trial, looks.c.number == number)
    )
    return found


def add_report(connection: Connection, trial: str, name: str, content: bytes, signature: str) -> None:
    """The first one of a name stays."""
    row = {"trial": trial, "name": name, "content": content, "signature": signature}
    connection.execute(insert(reports).on_conflict_do_nothing(), row)


def report_names(connection: Connection, trial: str) -> list[str]:
    query = select(reports.c.name).where(reports.c.trial == trial).order_by(reports.c.name)
    return list(connection.scalars(query))


def report(connection: Connection, trial: str, name: str) -> tuple[bytes, str] | None:
    query = select(reports.c.content, reports.c.signature).where(
        reports.c.trial == trial, reports.c.name == name
    )
    row = connection.execute(query).first()
    return None if row is None else (row.content, row.signature)
