"""Ids that are the same but for punctuation and spaces, such as HEP-002 and HEP 002. An index finds them."""

from typing import NamedTuple

from sqlalchemy import Connection, Text, bindparam, cast, collate, select

from app.common.text import fold
from app.store.database import Prepared
from app.store.tables import bare_id, current_site, participants

_column = participants.c
_ASKED = [collate(cast(bindparam(name), Text), "C") for name in ("in_trial", "folded")]
_ALIKE = bare_id(_column.trial, _column.folded_id) == bare_id(*_ASKED)
_ANY = Prepared(select(_column.sequence).where(_ALIKE))


class Lookalike(NamedTuple):
    sequence: int
    id: str
    current_site: str | None


def exist(connection: Connection, trial: str, participant: str) -> bool:
    """The id itself counts, so that one query tells an enrollment that its id is new and resembles none."""
    return _ANY.run(connection, {"in_trial": trial, "folded": fold(participant)}) is not None


def before(connection: Connection, trial: str, participant: str, sequence: int) -> list[Lookalike]:
    """Those enrolled before this sequence number, in order."""
    query = select(_column.sequence, _column.id, current_site).where(_ALIKE)
    rows = connection.execute(query, {"in_trial": trial, "folded": fold(participant)})
    return sorted(Lookalike(*row) for row in rows if row.sequence < sequence)
