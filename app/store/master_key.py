"""The master key, which encrypts the trials' keys and other secrets, and is never kept in the database."""

import secrets
from base64 import urlsafe_b64encode
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from sqlalchemy import Connection, insert, select, update

from app.common.errors import UrnwiseError, listed
from app.store.database import Database, Lock, hold
from app.store.private_files import written_whole
from app.store.tables import master_key_check, trials, users

KEY_FILE = "master.key"
SETTING = "URNWISE_MASTER_KEY"
SHORTEST = 32
_KNOWN_TEXT = b"urnwise"
_TRIAL_KEYS = (
    select(trials.c.id, trials.c.encrypted_key)
    .where(trials.c.encrypted_key.is_not(None))
    .order_by(trials.c.id)
)


class MasterKey:
    """One or more random texts, separated by commas. The first encrypts; any of them decrypts."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self.parts = [part.strip() for part in self.text.split(",")]
        if any(len(part) < SHORTEST for part in self.parts):
            raise UrnwiseError(
                f"The master key must be at least {SHORTEST} random characters, without commas. "
                "Make one with: openssl rand -base64 32"
            )
        self._fernet = MultiFernet(
            [Fernet(urlsafe_b64encode(sha256(part.encode()).digest())) for part in self.parts]
        )
        self._decrypted = lru_cache(1000)(self._fernet.decrypt)  # every change to a trial needs its key

    def encrypt(self, secret: bytes) -> bytes:
        return self._fernet.encrypt(secret)

    def decrypt(self, encrypted: bytes) -> bytes:
        return self._decrypted(encrypted)

    def opens(self, encrypted: bytes) -> bool:
        try:
            self.decrypt(encrypted)
        except InvalidToken:
            return False
        return True


@dataclass(frozen=True)
class KeyPlace:
    """Where the key is kept: the setting if there is one, or else a file in the data folder."""

    configured: str | None = field(repr=False)
    data_dir: Path

    @property
    def file(self) -> Path:
        return self.data_dir / KEY_FILE

    @property
    def name(self) -> str:
        return SETTING if self.configured else str(self.file)

    def read(self) -> MasterKey | None:
        if self.configured:
            return MasterKey(self.configured)
        return MasterKey(self.file.read_text(errors="replace")) if self.file.exists() else None

    def matching(self, check: bytes) -> MasterKey:
        key = self.read()
        if key is None:
            raise UrnwiseError(
                f"This database has a master key, but {SETTING} is not set and {self.file} does not "
                "exist. Provide the database's key."
            )
        if not key.opens(check):
            raise UrnwiseError(
                f"The master key in {self.name} is not this database's key, so its trials could not be "
                "randomized. Provide the right key; nothing was changed."
            )
        return key


def new_key_text() -> str:
    return secrets.token_urlsafe(32)


def stored_check(connection: Connection) -> bytes | None:
    check: bytes | None = connection.scalar(select(master_key_check.c.encrypted))
    return check


def unlock(database: Database, place: KeyPlace) -> MasterKey:
    with database.transaction(patient=True) as connection:
        return locked_key(connection, place)


def locked_key(connection: Connection, place: KeyPlace) -> MasterKey:
    """The key, checked, which nobody else changes until the transaction ends. A new database gets one."""
    hold(connection, Lock.MASTER_KEY)
    if check := stored_check(connection):
        return place.matching(check)
    if (key := place.read()) is None:
        key = MasterKey(new_key_text())
        write_key_file(place.file, key.text)
    connection.execute(insert(master_key_check), {"id": 1, "encrypted": key.encrypt(_KNOWN_TEXT)})
    return key


def unreadable_trials(connection: Connection, key: MasterKey) -> list[str]:
    return [trial for trial, encrypted in connection.execute(_TRIAL_KEYS) if not key.opens(encrypted)]


def reencrypt(connection: Connection, key: MasterKey) -> int:
    """Puts everything under the key's first part. Returns the number of trials."""
    if unreadable := unreadable_trials(connection, key):
        raise UrnwiseError(
            f"None of the master keys opens the key of {listed(unreadable)}. Add the missing one after a "
            "comma; nothing was changed."
        )
    rows = connection.execute(_TRIAL_KEYS).all()
    for trial, encrypted in rows:
        renewed = key.encrypt(key.decrypt(encrypted))
        connection.execute(update(trials).where(trials.c.id == trial).values(encrypted_key=renewed))
    apps = select(users.c.id, users.c.encrypted_totp).where(users.c.encrypted_totp.is_not(None))
    for user, encrypted in connection.execute(apps).all():
        if key.opens(encrypted):  # otherwise its owner needs a recovery code or a new link, as before
            renewed = key.encrypt(key.decrypt(encrypted))
            connection.execute(update(users).where(users.c.id == user).values(encrypted_totp=renewed))
    id_keys = select(trials.c.id, trials.c.encrypted_id_key).where(trials.c.encrypted_id_key.is_not(None))
    for trial, encrypted in connection.execute(id_keys).all():
        renewed = key.encrypt(key.decrypt(encrypted))
        connection.execute(update(trials).where(trials.c.id == trial).values(encrypted_id_key=renewed))
    connection.execute(update(master_key_check).values(encrypted=key.encrypt(_KNOWN_TEXT)))
    return len(rows)


def write_key_file(path: Path, text: str) -> None:
    """On disk, whole, before anything is encrypted with it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with written_whole(path, replace=True) as file:
        file.write(f"{text}\n".encode())
