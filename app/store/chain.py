"""An event and its hashes. docs/reference/audit.md describes the format for auditors; a change needs a new version."""

import secrets
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import rfc8785
from pydantic import BaseModel, Field

VERSION = 1
START = "0" * 64  # the `previous` of a log's first event
HASHED_FIELDS = ("version", "number", "type", "at", "actor", "participant", "data", "seal", "previous")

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
    hash: str = Field(description="SHA-256 of every field but `sealed` and `hash`, in canonical form")

    @property
    def secret(self) -> Document:
        """The sealed part, where the reader is known to have it."""
        assert self.sealed is not None
        return self.sealed


def digest(document: Any) -> str:
    return sha256(rfc8785.dumps(document)).hexdigest()


def hash_of(fields: Document) -> str:
    return digest({name: fields[name] for name in HASHED_FIELDS})


@dataclass
class Chain:
    """The end of a log."""

    events: int = 0
    head: str = START

    def extend(
        self, type: str, at: str, actor: Document, participant: str | None, data: Document, sealed: Document
    ) -> Event:
        # Without the salt, trying each arm against the seal would reveal it.
        sealed = {**sealed, "salt": secrets.token_hex(16)}
        fields = {
            "version": VERSION,
            "number": self.events + 1,
            "type": type,
            "at": at,
            "actor": actor,
            "participant": participant,
            "data": data,
            "seal": digest(sealed),
            "previous": self.head,
        }
        event = Event.model_validate({**fields, "sealed": sealed, "hash": hash_of(fields)})
        self.events, self.head = event.number, event.hash
        return event
