"""Headers on every reply."""

import re
import secrets

from starlette.types import Message, Scope

# Replies hold assignments, so nothing may keep a copy unless its route says so.
DEFAULTS = {b"cache-control": b"no-store", b"x-content-type-options": b"nosniff"}
_REQUEST_ID = b"x-request-id"
_WELL_FORMED = re.compile(rb"(?!.*uw_)[\w.-]{1,64}")  # it is logged, so it may not be a token


def request_id_of(scope: Scope) -> str:
    given: bytes = dict(scope["headers"]).get(_REQUEST_ID, b"")
    return given.decode() if _WELL_FORMED.fullmatch(given) else secrets.token_hex(16)


def add_headers(start: Message, request_id: str) -> None:
    headers = start.get("headers", ())
    present = dict(headers)
    missing = [header for header in DEFAULTS.items() if header[0] not in present]
    if start["status"] == 503:
        missing.append((b"retry-after", b"2"))
    start["headers"] = [*headers, *missing, (_REQUEST_ID, request_id.encode())]
