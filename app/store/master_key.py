"""The master key, which encrypts every trial's key and is never kept in the database."""

import os
import secrets
from base64 import urlsafe_b64encode
from hashlib import sha256
from pathlib import Path

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from sqlalchemy import insert, select

from app.definition.errors import UrnwiseError
from app.store.database import Database, Lock, hold
from app.store.tables import master_key_check

KEY_FILE = "master.key"
SHORTEST = 32
_KNOWN_TEXT = b"urnwise"


class MasterKey:
    """One or more random texts, separated by commas. The first encrypts; any of them decrypts."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        parts = [part.strip() for part in self.text.split(",")]
        if any(len(part) < SHORTEST for part in parts):
            raise UrnwiseError(
                f"The master key must be at least {SHORTEST} random characters, without commas. "
                "Make one with: openssl rand -base64 32"
            )
        self._fernet = MultiFernet(
            [Fernet(urlsafe_b64encode(sha256(part.encode()).digest())) for part in parts]
        )

    def encrypt(self, secret: bytes) -> bytes:
        return self._fernet.encrypt(secret)

    def decrypt(self, encrypted: bytes) -> bytes:
        return self._fernet.decrypt(encrypted)


def unlock(database: Database, configured: str | None, data_dir: Path) -> MasterKey:
    """The key from the setting or the data folder, checked against the database. A new database gets a new key."""
    path = data_dir / KEY_FILE
    with database.transaction(patient=True) as connection:
        hold(connection, Lock.MASTER_KEY)
        check = connection.scalar(select(master_key_check.c.encrypted))
        if configured is None and not path.exists():
            if check is not None:
                raise UrnwiseError(
                    f"This database has a master key, but URNWISE_MASTER_KEY is not set and {path} does not "
                    "exist. Provide the key that the database was first used with."
                )
            write_key_file(path, secrets.token_urlsafe(32))
        key = MasterKey(configured or path.read_text(errors="replace"))
        if check is None:
            connection.execute(insert(master_key_check), {"id": 1, "encrypted": key.encrypt(_KNOWN_TEXT)})
        else:
            _require_match(key, check, "URNWISE_MASTER_KEY" if configured else str(path))
    return key


def _require_match(key: MasterKey, check: bytes, source: str) -> None:
    try:
        key.decrypt(check)
    except InvalidToken:
        raise UrnwiseError(
            f"The master key in {source} is not this database's key, so its trials could not be randomized. "
            "Provide the right key; nothing was changed."
        ) from None


def write_key_file(path: Path, text: str) -> None:
    """On disk, whole, before anything is encrypted with it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    with open(partial, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text + "\n")
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
