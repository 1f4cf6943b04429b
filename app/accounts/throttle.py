"""Slowing down guesses. Nothing is ever locked: a wait grows to a limit, and asking during it does not lengthen it."""

import math
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import Connection

from app.accounts.tokens import digest_of
from app.common.errors import TooManyAttempts
from app.store import attempts
from app.store.storage import Storage


@dataclass(frozen=True)
class Throttle:
    name: str
    free: int  # attempts before the first wait
    first_seconds: int
    longest_seconds: int

    def admit(self, storage: Storage, subject: str) -> int:
        """Counts an attempt before it is judged, so that many at once gain nothing. Returns its number."""
        with storage.database.transaction() as connection:
            count, age = attempts.lock(connection, self._key(subject))
            if count >= self.free and (left := (self._wait(count) - age).total_seconds()) > 0:
                raise TooManyAttempts(f"There were too many wrong attempts. Try again in {_spoken(left)}.")
            attempts.count_one(connection, self._key(subject))
        return count + 1

    def forget(self, connection: Connection, subject: str) -> None:
        attempts.forget(connection, self._key(subject))

    def _wait(self, count: int) -> timedelta:
        doubled = self.first_seconds << min(count - self.free, 20)
        return timedelta(seconds=min(doubled, self.longest_seconds))

    def _key(self, subject: str) -> bytes:
        return digest_of(f"{self.name} {subject}")


def _spoken(seconds: float) -> str:
    number, unit = (math.ceil(seconds), "second") if seconds <= 90 else (math.ceil(seconds / 60), "minute")
    return f"1 {unit}" if number == 1 else f"{number} {unit}s"


PASSWORDS = Throttle("password", free=5, first_seconds=1, longest_seconds=30)
# Counted apart, so that a stranger's guesses never delay someone at a browser where they have signed in before.
KNOWN_BROWSERS = Throttle("known browser", free=5, first_seconds=1, longest_seconds=30)
# Six digits are few, but only someone who has the password can cause this wait.
CODES = Throttle("code", free=5, first_seconds=4, longest_seconds=900)
# Counted apart, so that they get the owner past such a wait. They are too long to guess.
RECOVERY_CODES = Throttle("recovery code", free=5, first_seconds=1, longest_seconds=5)
IDENTITIES = Throttle("identity", free=5, first_seconds=1, longest_seconds=30)
RESET_MAILS = Throttle("reset", free=3, first_seconds=60, longest_seconds=3600)
