"""Carrying what was typed or uploaded to the next step through the browser, so that nothing is stored.

It is encrypted for the session: a patient's details stay out of the browser's history and a proxy's log.
"""

import hmac
import zlib
from base64 import urlsafe_b64encode

from cryptography.fernet import Fernet, InvalidToken

from app.common.errors import InvalidInput
from app.web.context import RequestContext


def pack(ctx: RequestContext, content: bytes) -> str:
    return _cipher(ctx).encrypt(zlib.compress(content, 1)).decode()


def unpack(ctx: RequestContext, packed: str | None, max_bytes: int) -> bytes:
    unpacker = zlib.decompressobj()
    try:
        content = unpacker.decompress(_cipher(ctx).decrypt(packed or ""), max_bytes + 1)
    except (InvalidToken, ValueError, zlib.error):
        content = b""
    if not unpacker.eof:
        raise InvalidInput("", "This step is from an earlier sign-in, or is incomplete. Please start again.")
    return content


def _cipher(ctx: RequestContext) -> Fernet:
    return Fernet(urlsafe_b64encode(hmac.digest(ctx.secret.encode(), b"carrying", "sha256")))
