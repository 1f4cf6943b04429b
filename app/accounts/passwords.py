"""What a password must be, and how it is stored. The rules follow NIST SP 800-63B."""

import secrets
import unicodedata
from contextlib import suppress
from threading import BoundedSemaphore

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from app.common.errors import InvalidInput

MIN_LENGTH, MAX_LENGTH = 15, 256
# Argon2id, with the memory and the passes of RFC 9106. One lane, so that a hash takes one core.
_HASHER = PasswordHasher(time_cost=3, memory_cost=64 * 1024, parallelism=1)
_AT_ONCE = BoundedSemaphore(2)
_JUDGED_LENGTH = 64  # the search for patterns slows with the length
_MIN_SCORE = 3  # on zxcvbn's scale: over 10^8 guesses


def hash_new_password(password: str, *known_words: str) -> str:
    """Refuses a weak one. `known_words` are what anyone would try for this person, such as their name."""
    from zxcvbn import zxcvbn  # its word lists take memory, and few requests need them

    password = _normalized(password)
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        raise InvalidInput("password", f"must have from {MIN_LENGTH} to {MAX_LENGTH} characters")
    words = ["urnwise", *known_words, *" ".join(known_words).split()]
    with _AT_ONCE:
        if zxcvbn(password[:_JUDGED_LENGTH], words)["score"] < _MIN_SCORE:
            raise InvalidInput("password", "is too easy to guess; try four words that do not belong together")
        return _HASHER.hash(password.encode(errors="replace"))


def is_password(stored_hash: str | None, password: str) -> bool:
    """It takes as long without a stored hash, so that the time does not tell who has an account."""
    with _AT_ONCE, suppress(VerificationError):
        if stored_hash is not None:
            return _HASHER.verify(stored_hash, _normalized(password).encode(errors="replace"))
        _HASHER.hash(secrets.token_bytes())
    return False


def _normalized(password: str) -> str:
    """Keyboards differ in how they spell an accent. One character past the limit is enough to refuse."""
    return unicodedata.normalize("NFKC", password[: 4 * MAX_LENGTH])[: MAX_LENGTH + 1]
