"""Carrying what was typed or uploaded to the next step through the browser, so that nothing is stored.

It is encrypted for the session: a patient's details stay out of the browser's history and a proxy's log.
"""

import hmac
import zlib
from base64 import urlsafe_b64encode

from cryptography.fernet import Fernet, InvalidToken

from app.definition.errors import InvalidInput
from app.web.visit import Visit


def pack(visit: Visit, content: bytes) -> str:
    return _cipher(visit).encrypt(zlib.compress(content, 1)).decode()


def unpack(visit: Visit, packed: str | None, most_bytes: int) -> bytes:
    unpacker = zlib.decompressobj()
    try:
        content = unpacker.decompress(_cipher(visit).decrypt(packed or ""), most_bytes + 1)
    except (InvalidToken, ValueError, zlib.error):
        content = b""
    if not unpacker.eof:
        raise InvalidInput("", "This step is from an earlier sign-in, or is incomplete. Please start again.")
    return content


def _cipher(visit: Visit) -> Fernet:
    return Fernet(urlsafe_b64encode(hmac.digest(visit.secret.encode(), b"carrying", "sha256")))
