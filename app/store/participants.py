"""Queries on participants."""

import hmac
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from datetime import datetime
from itertools import islice
from typing import Any

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Connection,
    Row,
    Text,
    any_,
    bindparam,
    func,
    insert,
    select,
    union_all,
    update,
)

from app.common.text import fold
from app.common.times import timestamp
from app.outcomes.base import Value
from app.spec.trial import Covariates, Stratum
from app.store.database import Prepared
from app.store.tables import current_site, former_ids, participants

PAGE = 1000


@dataclass
class ParticipantRow:
    sequence: int
    id: str
    site: str | None
    covariates: Covariates
    stratum: Stratum
    arm: str
    randomized_at: datetime
    code: str | None = None
    manual: bool = False
    memo: bytes | None = None
    outcome: Value | None = None
    first_outcome: Value | None = None
    outcome_recorded_at: datetime | None = None
    deviations: list[dict[str, Any]] = field(default_factory=list)
    unblinded_at: datetime | None = None
    secondary_outcomes: dict[str, dict[str, Any]] = field(default_factory=dict)
    transferred_to: str | None = None

    @property
    def current_site(self) -> str | None:
        """The one that cares for the participant. `site` is the one that enrolled them, which the design uses."""
        return self.transferred_to or self.site

    # In these, `secondary` is a secondary outcome's name, or None for the primary outcome.

    def value_of(self, secondary: str | None) -> Value | None:
        return self.outcome if secondary is None else self.secondary_outcomes.get(secondary, {}).get("value")

    def recorded_at(self, secondary: str | None) -> datetime | None:
        if secondary is None:
            return self.outcome_recorded_at
        at = self.secondary_outcomes.get(secondary, {}).get("recorded_at")
        return datetime.fromisoformat(at) if at else None

    def ever_had(self, secondary: str | None) -> bool:
        return self.first_outcome is not None if secondary is None else secondary in self.secondary_outcomes

    def set_value(self, secondary: str | None, value: Value | None, at: datetime | None = None) -> None:
        """Without `at` it is a correction, which keeps the time of the record."""
        at = None if value is None else at or self.recorded_at(secondary)
        if secondary is None:
            self.outcome, self.outcome_recorded_at = value, at
            self.first_outcome = value if self.first_outcome is None else self.first_outcome
        else:
            self.secondary_outcomes[secondary] = {"value": value, "recorded_at": at and timestamp(at)}


@dataclass(frozen=True)
class ParticipantFilter:
    site: str | None = None
    code: str | None = None
    search: str | None = None
    awaiting_outcome: bool | None = None
    outcome_status: ColumnElement[bool] | None = None  # from a `OutcomeSchedule`

    def conditions(self) -> Iterator[ColumnElement[bool]]:
        if self.site is not None:
            yield current_site == self.site
        if self.code is not None:
            yield _column.code == self.code
        if self.search is not None:
            text = fold(self.search)
            yield (func.strpos(_column.folded_id, text) > 0) | (func.strpos(_column.code, text.upper()) > 0)
        if self.awaiting_outcome is not None:
            yield _column.outcome.is_(None) if self.awaiting_outcome else _column.outcome.is_not(None)
        if self.outcome_status is not None:
            yield self.outcome_status


_column = participants.c
_IN_TRIAL = _column.trial == bindparam("in_trial")
_ALL = select(*(_column[field.name] for field in fields(ParticipantRow))).where(_IN_TRIAL)
_BY_ID = Prepared(_ALL.where(_column.folded_id == bindparam("folded")))
_BY_IDS = _ALL.where(_column.folded_id == any_(bindparam("folded", type_=ARRAY(Text))))
_FORMER = former_ids.c.trial == bindparam("in_trial")
_BY_ANY_ID = Prepared(
    union_all(
        _ALL.where(_column.folded_id == bindparam("folded")),
        _ALL.where(
            _column.sequence
            == select(former_ids.c.sequence)
            .where(_FORMER, former_ids.c.digest == bindparam("digest"))
            .scalar_subquery()
        ),
    )
)
_BY_CODE = Prepared(_ALL.where(_column.code == bindparam("with_code")))
_INSERT = Prepared(insert(participants))
_UPDATE = update(participants).where(_IN_TRIAL, _column.sequence == bindparam("at_sequence"))


def add(connection: Connection, trial: str, row: ParticipantRow) -> None:
    _INSERT.run(connection, {**vars(row), "trial": trial, "folded_id": fold(row.id)})


def id_digest(id_key: bytes, participant: str) -> bytes:
    return hmac.digest(id_key, fold(participant).encode(errors="replace"), "sha256")


def find(
    connection: Connection, trial: str, participant: str, id_key: bytes | None = None
) -> ParticipantRow | None:
    """With the trial's `id_key`, an id that a redaction replaced finds its participant too."""
    wanted = {"in_trial": trial, "folded": fold(participant)}
    if id_key is None:
        row = _BY_ID.run(connection, wanted)
    else:
        row = _BY_ANY_ID.run(connection, wanted | {"digest": id_digest(id_key, participant)})
    return None if row is None else ParticipantRow(*row)


def find_many(
    connection: Connection, trial: str, ids: Iterable[str], id_key: bytes | None = None
) -> dict[str, ParticipantRow]:
    """Those that exist, by the folded id that was asked for. `id_key` is as for `find`."""
    folded, found = [fold(participant) for participant in ids], {}
    for start in range(0, len(folded), PAGE):
        for row in connection.execute(_BY_IDS, {"in_trial": trial, "folded": folded[start : start + PAGE]}):
            found[fold(row.id)] = ParticipantRow(*row)
    if id_key and (unknown := {id_digest(id_key, one): one for one in folded if one not in found}):
        query = _ALL.add_columns(former_ids.c.digest).where(
            _FORMER,
            former_ids.c.sequence == _column.sequence,
            former_ids.c.digest == any_(bindparam("digests")),
        )
        for *columns, digest in connection.execute(query, {"in_trial": trial, "digests": list(unknown)}):
            found[unknown[digest]] = ParticipantRow(*columns)
    return found


def id_of(connection: Connection, trial: str, sequence: int) -> str:
    query = select(_column.id).where(_column.trial == trial, _column.sequence == sequence)
    return str(connection.execute(query).scalar_one())


def by_code(connection: Connection, trial: str, code: str) -> ParticipantRow | None:
    row = _BY_CODE.run(connection, {"in_trial": trial, "with_code": code})
    return None if row is None else ParticipantRow(*row)


def page(
    connection: Connection, trial: str, wanted: ParticipantFilter, after: int, limit: int
) -> list[ParticipantRow]:
    query = _ALL.where(_column.sequence > after, *wanted.conditions()).order_by(_column.sequence).limit(limit)
    return [ParticipantRow(*row) for row in connection.execute(query, {"in_trial": trial})]


def count(connection: Connection, trial: str, wanted: ParticipantFilter, upto: int) -> int:
    query = select(func.count()).where(_IN_TRIAL, _column.sequence <= upto, *wanted.conditions())
    return connection.execute(query, {"in_trial": trial}).scalar_one()


def for_analysis(connection: Connection, trial: str, secondary: bool) -> Iterator[Row[Any]]:
    """Every participant in order, with the few columns that an analysis reads. Use it in a snapshot."""
    names = ["sequence", "site", "covariates", "arm", "outcome", "manual", "randomized_at", "deviations"]
    names += ["secondary_outcomes"] if secondary else []
    query = select(*(_column[name] for name in names)).where(_IN_TRIAL).order_by(_column.sequence)
    after = 0
    while rows := connection.execute(
        query.where(_column.sequence > after, _column.sequence <= after + 5 * PAGE), {"in_trial": trial}
    ).all():
        yield from rows
        after += 5 * PAGE


def misfiled(connection: Connection, trial: str, rows: list[ParticipantRow]) -> list[ParticipantRow]:
    """Those that a look-up by id would not find, so that they could be enrolled a second time."""
    found = find_many(connection, trial, (row.id for row in rows))
    return [row for row in rows if found.get(fold(row.id)) != row]


def change(connection: Connection, trial: str, changes: dict[int, dict[str, Any]]) -> None:
    """Sets columns by sequence number. Every entry names the same columns."""
    rows = ({"in_trial": trial, "at_sequence": sequence, **columns} for sequence, columns in changes.items())
    while some := list(islice(rows, PAGE)):
        connection.execute(_UPDATE, some)
