"""Events as the console lists them."""

import json
from dataclasses import dataclass
from datetime import UTC, tzinfo

from app.audit.payload import EVENT_TYPES
from app.common.times import when
from app.reports.board.words import written_out
from app.store.chain import Document, Event


@dataclass(frozen=True)
class LogEntry:
    event: Event
    label: str
    sentence: str
    time: str = "–"
    by: str = "–"
    issued_by: str | None = None  # who gave them the token
    site: str | None = None
    reason: str | None = None
    notable: bool = True

    @property
    def parts(self) -> dict[str, str | None]:
        """Each part as JSON; None if it is sealed."""
        event = self.event
        return {
            "Actor": _json(event.actor),
            "Public part": _json(event.data),
            "Sealed part": _json(event.sealed),
        } | ({"Salts and commitments": _json(event.texts)} if event.texts else {})


def _json(document: object) -> str | None:
    return None if document is None else json.dumps(document, indent=2, ensure_ascii=False)


def entry_of(event: Event, zone: tzinfo = UTC) -> LogEntry:
    """An event that was tampered with can have any shape, and the auditor must still be able to read it."""
    try:
        return _told(event, zone)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return LogEntry(
            event, written_out(event.type), "This event does not have the form that the service writes."
        )


def _who(actor: Document) -> str:
    person = f" for {actor['on_behalf_of']}" if actor.get("on_behalf_of") else ""
    return f"{actor.get('name', '–')} ({actor.get('role', '–')}){person}"


def _told(event: Event, zone: tzinfo) -> LogEntry:
    payload, actor, fields = (
        EVENT_TYPES[event.type].read(event),
        event.actor,
        {**(event.sealed or {}), **event.data},
    )
    label, notable = payload.heading()
    return LogEntry(
        event,
        label=label,
        sentence=f"{payload.local_sentence(zone)}.",
        time=when(event.at, zone),
        by=_who(actor),
        issued_by=_who(fields["issued_by"]) if "issued_by" in fields else None,
        site=fields.get("site"),
        reason=fields.get("reason"),
        notable=notable,
    )
