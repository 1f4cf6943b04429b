"""An event and its hashes. docs/reference/audit.md describes the format for auditors; a change needs a new version."""

import secrets
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import rfc8785
from pydantic import BaseModel, Field

VERSION = 2
START = "0" * 64  # the `previous` of a log's first event
HASHED_FIELDS = ("version", "number", "type", "at", "actor", "participant", "data", "seal", "previous")

# What a redaction can remove, in an event of any type: a participant's id, and any field that is named `reason`.
ID_PLACES = ("participant", "data.duplicate_of")
SEALED_REASON = "sealed.reason"
REASON_PLACES = ("data.reason", SEALED_REASON)
REDACTED = "[redacted]"  # what a reason reads afterwards
_PLACES = {
    place: place.rpartition(".")[::2] for place in (*ID_PLACES, *REASON_PLACES)
}  # its part and its name

Document = dict[str, Any]


class Event(BaseModel):
    version: int = Field(description="The version of the event format")
    number: int
    type: str
    at: str = Field(json_schema_extra={"format": "date-time"})
    actor: Document = Field(
        description="`token_id`, `name`, `role` and `on_behalf_of`; for a person, also `user_id` and `grant_id`"
    )
    participant: str | None
    data: Document = Field(description="The public part")
    sealed: Document | None = Field(description="The secret part; null for a reader who may not see it")
    seal: str = Field(description="SHA-256 of the canonical sealed part, which holds a random salt")
    previous: str
    hash: str = Field(
        description="SHA-256 of every field but `sealed`, `texts` and `hash`, in canonical form"
    )
    texts: dict[str, Document] | None = Field(
        None,
        exclude_if=lambda texts: texts is None,
        description="From version 2: for each id and reason, the salt of the commitment that is hashed in its "
        "place, or that commitment alone once it is redacted",
    )

    @property
    def secret(self) -> Document:
        """The sealed part, where the reader is known to have it."""
        assert self.sealed is not None
        return self.sealed

    def without_sealed(self) -> "Event":
        texts = self.texts
        if isinstance(texts, dict):  # with the salt, a guess at the reason could be tried after its redaction
            texts = {place: entry for place, entry in texts.items() if place != SEALED_REASON}
        return self.model_copy(update={"sealed": None, "texts": texts})


def digest(document: Any) -> str:
    return sha256(rfc8785.dumps(document)).hexdigest()


def new_salt() -> str:
    return secrets.token_hex(16)


def texts_of(fields: Document) -> Document:
    """The ids and the free text that an event holds, by place."""
    found = {}
    for place, (part, name) in _PLACES.items():
        holder = fields[part] if part else fields
        if isinstance(holder, dict) and holder.get(name) is not None:
            found[place] = holder[name]
    return found


def with_texts(fields: Document, values: Document) -> Document:
    """A copy that has these values, by place."""
    fields = dict(fields)
    for place, value in values.items():
        part, name = _PLACES[place]
        fields |= {part: {**fields[part], name: value}} if part else {name: value}
    return fields


def committed(entry: Document, text: str) -> Document:
    """An entry of `texts` as it is hashed, and as a redaction leaves it: with a commitment in place of its salt."""
    if "salt" not in entry:
        return entry
    kept = {name: value for name, value in entry.items() if name != "salt"}
    return kept | {"commitment": sha256((entry["salt"] + text).encode()).hexdigest()}


def _as_hashed(fields: Document, sealed: bool) -> Document:
    entries = fields.get("texts") if fields["version"] > 1 else None
    places = [place for place in entries or () if (place == SEALED_REASON) == sealed]
    if not (entries and places):
        return fields
    texts = texts_of(fields)
    return with_texts(fields, {place: committed(entries[place], texts[place]) for place in places})


def seal_of(fields: Document) -> str:
    return digest(_as_hashed(fields, sealed=True)["sealed"])


def hash_of(fields: Document) -> str:
    hashed = _as_hashed(fields, sealed=False)
    return digest({name: hashed[name] for name in HASHED_FIELDS})


@dataclass
class Chain:
    """The end of a log."""

    events: int = 0
    head: str = START
    sequences: dict[str, int] = field(default_factory=dict, compare=False)  # by id, of those it will name

    def extend(
        self, type: str, at: str, actor: Document, participant: str | None, data: Document, sealed: Document
    ) -> Event:
        fields: Document = {
            "version": VERSION,
            "number": self.events + 1,
            "type": type,
            "at": at,
            "actor": actor,
            "participant": participant,
            "data": data,
            # Without the salt, trying each arm against the seal would reveal it.
            "sealed": {**sealed, "salt": new_salt()},
            "previous": self.head,
        }
        # The sequence number outlives a redaction, so that the event cannot be passed off as another participant's.
        fields["texts"] = {
            place: ({"sequence": self.sequences.get(text)} if place in ID_PLACES else {})
            | {"salt": new_salt()}
            for place, text in texts_of(fields).items()
        }
        fields["seal"] = seal_of(fields)
        event = Event.model_validate({**fields, "hash": hash_of(fields)})
        self.events, self.head = event.number, event.hash
        return event
