"""What is left of an event when its id is replaced or its reason removed. See docs/reference/audit.md."""

from app.common.errors import Conflict
from app.store.chain import Document, Event, committed, hash_of, new_salt, seal_of, texts_of, with_texts


def redacted(event: Event, values: dict[str, str], voucher: Document | None) -> tuple[Event, Document | None]:
    """The event with these values, by place. In version 1 it needs a voucher, which supersedes the one given."""
    _require_intact(event, voucher or {})
    fields = with_texts(vars(event), values)
    if event.texts is not None:
        old = texts_of(vars(event))
        fields["texts"] = event.texts | {place: committed(event.texts[place], old[place]) for place in values}
        return event.model_copy(update=fields), None
    # With the old salt or the old seal, a guess at the text could be tried against the seal or the hash.
    fields["sealed"] = fields["sealed"] | {"salt": new_salt()}
    if hash_of(fields) == event.hash:
        return event.model_copy(update=fields), {"event": event.number, "seal": seal_of(fields)}
    fields["seal"] = seal_of(fields)
    return event.model_copy(update=fields), {"event": event.number, "hash": hash_of(fields)}


def _require_intact(event: Event, voucher: Document) -> None:
    """Vouching for an event that someone has altered would hide that."""
    expected = voucher.get("hash", event.hash), voucher.get("seal", event.seal)
    if (hash_of(vars(event)), seal_of(vars(event))) != expected:
        raise Conflict(
            "event-altered",
            f"Event {event.number} was altered in the database, so nothing was redacted. Tell the auditor.",
        )
