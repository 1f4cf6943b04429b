"""Queries on the log."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import (
    ARRAY,
    BigInteger,
    ColumnElement,
    Connection,
    Row,
    Text,
    any_,
    func,
    insert,
    literal,
    or_,
    select,
)

from app.store.chain import ID_PLACES, REASON_PLACES, REDACTED, Chain, Event
from app.store.database import Lock, Prepared, hold
from app.store.tables import events, grants

SERVICE_LOG = "/service"  # no trial can have this id
PAGE = 1000
_BEFORE_ALL = -(2**63)  # a forged event can have any number

_INSERT = Prepared(insert(events))
# Spelt as it was hashed. PostgreSQL does it, since it can hold times that Python cannot.
_AT = func.coalesce(func.to_char(func.timezone("UTC", events.c.at), 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"'), "")
_FIELDS = [_AT.label(name) if name == "at" else events.c[name] for name in Event.model_fields]


@dataclass(frozen=True)
class EventFilter:
    types: Sequence[str] = ()
    participant: str | None = None
    actor: str | None = None
    site: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    trial: str | None = None  # in the service's log: the trial that a token is limited to
    newest_first: bool = False
    holder: str | None = (
        None  # the id of a token or a person; `actor` also matches names, which anyone can choose
    )
    for_every_trial: Sequence[str] = ()  # the types that `trial` also keeps when they name no trial

    def conditions(self) -> list[ColumnElement[bool]]:
        found = [events.c.type.in_(self.types)] if self.types else []
        actor = [
            events.c.actor[key].as_string() == self.actor
            for key in ("name", "token_id", "user_id", "on_behalf_of")
        ]
        trial = events.c.data["trial"].as_string()
        # What concerns a person's account is shared with the trials in which they have had a role.
        user = func.coalesce(events.c.data["user_id"].as_string(), events.c.actor["user_id"].as_string())
        team = select(grants.c.user_id).where(grants.c.trial.is_(None) | (grants.c.trial == self.trial))
        shared = trial.is_(None) & events.c.type.in_(self.for_every_trial) & (user.is_(None) | user.in_(team))
        holder = func.coalesce(events.c.actor["token_id"].as_string(), events.c.actor["user_id"].as_string())
        optional: list[tuple[object, Any]] = [
            (self.participant, events.c.participant == self.participant),
            (self.actor, or_(*actor)),
            (self.site, events.c.data["site"].as_string() == self.site),
            (self.trial, (trial == self.trial) | shared),
            (self.holder, holder == self.holder),
            (self.since, self.since and events.c.at >= self.since),
            (self.until, self.until and events.c.at <= self.until),
        ]
        return [*found, *(condition for value, condition in optional if value is not None)]

    def beyond(self, last: int, after: int, upto: int) -> tuple[int, int]:
        """What is left of the numbers over `after` and up to `upto`, once `last` has been read."""
        return (after, last - 1) if self.newest_first else (last, upto)


def append(connection: Connection, log: str, new: Sequence[Event]) -> None:
    rows = [{**vars(event), "log": log, "at": datetime.fromisoformat(event.at)} for event in new]
    if len(rows) == 1:
        _INSERT.run(connection, rows[0])
    elif rows:
        connection.execute(insert(events), rows)


def end_of(connection: Connection, log: str) -> Chain:
    query = select(events.c.number, events.c.hash).where(events.c.log == log)
    last = connection.execute(query.order_by(events.c.number.desc()).limit(1)).first()
    return Chain() if last is None else Chain(last.number, last.hash)


def lock_service_log(connection: Connection) -> Chain:
    hold(connection, Lock.SERVICE_LOG)
    return end_of(connection, SERVICE_LOG)


def page(
    connection: Connection, log: str, wanted: EventFilter, after: int, upto: int, limit: int
) -> list[Event]:
    query = (
        select(*_FIELDS)
        .where(events.c.log == log, events.c.number > after, events.c.number <= upto, *wanted.conditions())
        .order_by(events.c.number.desc() if wanted.newest_first else events.c.number)
        .limit(limit)
    )
    return [_event(row) for row in connection.execute(query).all()]


def stream(
    connection: Connection, log: str, wanted: EventFilter, upto: int, after: int = _BEFORE_ALL
) -> Iterator[Event]:
    while found := page(connection, log, wanted, after, upto, PAGE):
        yield from found
        after, upto = wanted.beyond(found[-1].number, after, upto)


def numbers(connection: Connection, log: str, wanted: EventFilter, after: int, upto: int) -> list[int]:
    within = events.c.log == log, events.c.number > after, events.c.number <= upto
    query = select(events.c.number).where(*within, *wanted.conditions())
    return list(connection.scalars(query.order_by(events.c.number)))


def about(connection: Connection, log: str, ids: list[str]) -> dict[str, list[Event]]:
    """Each of these participants' events, in order."""
    query = select(*_FIELDS).where(
        events.c.log == log, events.c.participant == any_(literal(ids, ARRAY(Text)))
    )
    found: dict[str, list[Event]] = {}
    for row in sorted(connection.execute(query), key=lambda row: row.number):
        found.setdefault(row.participant, []).append(_event(row))
    return found


def numbered(connection: Connection, log: str, numbers: Iterable[int]) -> list[Event]:
    """Those that exist, in order."""
    wanted = events.c.number == any_(literal(list(numbers), ARRAY(BigInteger)))
    query = select(*_FIELDS).where(events.c.log == log, wanted).order_by(events.c.number)
    return [_event(row) for row in connection.execute(query)]


def _text_at(place: str) -> Any:
    part, _, name = place.rpartition(".")
    return events.c[part][name].as_string() if part else events.c[name]


def with_text(
    connection: Connection, log: str, participant: str, after: int, upto: int
) -> Iterator[tuple[int, bool, str]]:
    """Each event that has this id or any reason: its number, whether it has the id, and its reason."""
    named = or_(*(_text_at(place) == participant for place in ID_PLACES))
    reason = func.coalesce(*map(_text_at, REASON_PLACES))
    query = select(events.c.number, named.is_(True), func.coalesce(reason, "")).where(
        events.c.log == log, named | reason.is_not(None)
    )
    for start in range(after, upto, 20 * PAGE):
        span = events.c.number.between(start + 1, min(start + 20 * PAGE, upto))
        yield from connection.execute(query.where(span)).all()


def with_reasons(connection: Connection, log: str, participant: str | None, limit: int) -> list[Event]:
    """This participant's, or with None those about nobody. Newest first."""
    query = select(*_FIELDS).where(
        events.c.log == log,
        events.c.participant == participant,
        func.coalesce(*map(_text_at, REASON_PLACES)) != REDACTED,
    )
    return [_event(row) for row in connection.execute(query.order_by(events.c.number.desc()).limit(limit))]


class Activity(NamedTuple):
    """The events of one type by one holder of a token, at one site."""

    name: str
    role: str
    site: str | None
    events: int
    latest: datetime


def activity(connection: Connection, log: str, type: str, after: int = 0) -> list[Activity]:
    parts = {"name": events.c.actor, "role": events.c.actor, "site": events.c.data}
    keys = [part[key].as_string().label(key) for key, part in parts.items()]
    query = select(*keys, func.count(), func.max(events.c.at)).where(
        events.c.log == log, events.c.type == type, events.c.number > after
    )
    return [Activity._make(row) for row in connection.execute(query.group_by(*parts))]


def participants_in(connection: Connection, log: str, type: str) -> int:
    """How many have an event of this type."""
    query = select(func.count(events.c.participant.distinct()))
    return connection.execute(query.where(events.c.log == log, events.c.type == type)).scalar_one()


def _event(row: Row[Any]) -> Event:
    # Not validated: whatever the table holds must reach verification as it is.
    return Event.model_construct(**row._asdict())
