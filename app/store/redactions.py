"""What a redaction writes, and what a long read of the log must know of redactions."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlalchemy import Connection, func, insert, select, text

from app.common.errors import Unavailable
from app.store.chain import Event
from app.store.events import end_of
from app.store.tables import events, former_ids

_APPLY = text("SELECT apply_redaction(:trial, :redaction, :folded_id, CAST(:changed AS json))")
_CHANGED = ("number", "participant", "data", "sealed", "seal", "texts")


def apply(
    connection: Connection, trial: str, redaction: int, folded_id: str | None, changed: Sequence[Event]
) -> None:
    """Once the event `redaction` is written. The database refuses what that event does not list."""
    rows = json.dumps([{name: getattr(event, name) for name in _CHANGED} for event in changed])
    connection.execute(
        _APPLY, {"trial": trial, "redaction": redaction, "folded_id": folded_id, "changed": rows}
    )


def add_former_id(connection: Connection, trial: str, digest: bytes, sequence: int) -> None:
    connection.execute(insert(former_ids), {"trial": trial, "digest": digest, "sequence": sequence})


def former_ids_by_sequence(connection: Connection, trial: str) -> dict[int, int]:
    """How many each participant has."""
    query = select(former_ids.c.sequence, func.count()).where(former_ids.c.trial == trial)
    return {row[0]: row[1] for row in connection.execute(query.group_by(former_ids.c.sequence))}


def any_since(connection: Connection, log: str, number: int) -> bool:
    later = (events.c.log == log) & (events.c.type == "text_redacted") & (events.c.number > number)
    return bool(connection.scalar(select(func.count()).where(later)))


def require_none_since(connection: Connection, log: str, number: int) -> None:
    if any_since(connection, log, number):
        raise Unavailable("Text was redacted while the log was being read. Send the same request again.")


@contextmanager
def none_meanwhile(connection: Connection, log: str) -> Iterator[None]:
    """For several reads with no lock or snapshot, which could meet one participant under two ids."""
    before = end_of(connection, log).events
    try:
        yield
    except KeyError:
        require_none_since(connection, log, before)
        raise
    require_none_since(connection, log, before)
