"""Secret, checkable random numbers. docs/reference/audit.md gives the formula; a change needs a new version."""

import hmac
import secrets
from hashlib import sha256

import numpy as np

from app.common.arrays import Floats
from app.methods.base import Method

VERSION = 1
_KEY_BYTES = 32


def new_key() -> bytes:
    return secrets.token_bytes(_KEY_BYTES)


def split_keys(joined: bytes) -> list[bytes]:
    """A trial's keys are stored end to end, as one secret: that of its opening, then one for each restore."""
    return [joined[start : start + _KEY_BYTES] for start in range(0, len(joined), _KEY_BYTES)]


def commitment(key: bytes) -> str:
    return sha256(key).hexdigest()


def draw(key: bytes, sequence: int, number: int) -> float:
    """Uniform on [0, 1). It depends on nothing else, so a failed request cannot roll it again."""
    mac = hmac.digest(key, sequence.to_bytes(8, "big") + number.to_bytes(8, "big"), "sha256")
    return (int.from_bytes(mac[:8], "big") >> 11) / 2**53


def draws_for(key: bytes, sequence: int, method: Method) -> list[float]:
    """The draw that picks the arm, then the spare one if the method takes it."""
    return [draw(key, sequence, number) for number in range(1 + method.uses_spare_draw)]


def spare_of(draws: list[float], patients: int = 1) -> Floats | None:
    return np.full(patients, draws[1], dtype=float) if draws[1:] else None


def signature(key: bytes, head: str) -> str:
    """Someone who can write to the database can rehash a whole log, but cannot sign its head."""
    return hmac.digest(key, b"head " + head.encode(), "sha256").hex()
