"""RFC 8785 canonical JSON, by the standard library's fast encoder wherever that gives the same bytes."""

import json
from typing import Any

import rfc8785

_ENCODE = json.JSONEncoder(
    sort_keys=True, ensure_ascii=False, separators=(",", ":"), check_circular=False
).encode


class _Differs(Exception):
    pass


def canonical(document: Any) -> bytes:
    try:
        return _ENCODE(_plain(document)).encode()
    except _Differs:
        return rfc8785.dumps(document)


def _plain(value: Any) -> Any:
    """The two differ in whole floats, in when they use an exponent, and in how they sort keys beyond ASCII."""
    kind = type(value)
    if kind is str or kind is bool or value is None:
        return value
    if kind is dict and all(type(key) is str and key.isascii() for key in value):
        return {key: _plain(item) for key, item in value.items()}
    if kind is list:
        return [_plain(item) for item in value]
    if (kind is int or kind is float) and (1e-4 <= abs(value) < 2**53 or value == 0):
        return value if value % 1 else int(value)
    raise _Differs
