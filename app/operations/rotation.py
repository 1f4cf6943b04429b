"""Replacing the master key in two steps, between which the running instances learn the new one.

After a crash at any point the key's place still opens the database, and the step can be run again.
"""

import time
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import text

from app.accounts.permissions import Actor
from app.audit.events import MasterKeyRotated
from app.common.errors import UrnwiseError
from app.common.times import now
from app.store import deliveries, events
from app.store.database import Database
from app.store.master_key import KeyPlace, MasterKey, locked_key, new_key_text, reencrypt, write_key_file

_OLDER_CONNECTIONS = """
SELECT count(*) FROM pg_stat_activity
WHERE datname = current_database() AND application_name = 'urnwise' AND pid <> pg_backend_pid()
AND backend_start < now() - make_interval(secs => :seconds)
"""


@dataclass(frozen=True)
class Rotated:
    trials: int
    retired: Path | None  # where the old keys went, if they were in a file


def add_key(database: Database, place: KeyPlace) -> str:
    """A new key, put first in the key file if that is the place. Nothing is encrypted with it yet."""
    with database.transaction(patient=True) as connection:
        key, new = locked_key(connection, place), new_key_text()
        if not place.configured:
            write_key_file(place.file, f"{new},{key.text}")
    return new


def require_new_key(key: MasterKey, place: KeyPlace) -> None:
    if len(set(key.parts)) < 2:
        raise UrnwiseError(
            f"{place.name} holds one key, so there is none to change to. Run `urnwise key add` first."
        )


def require_restarted(database: Database, place: KeyPlace) -> None:
    """A connection older than the key file gives away an instance that lacks the new key. An idle one may have none."""
    if place.configured:
        return
    with database.transaction() as connection:
        seconds = time.time() - place.file.stat().st_mtime
        if connection.scalar(text(_OLDER_CONNECTIONS), {"seconds": seconds}):
            raise UrnwiseError(
                f"An instance has been running since before {place.file} last changed, and would be unable to "
                "enroll. Restart every `serve` and `worker`, then try again; nothing was changed."
            )


def rotate(database: Database, place: KeyPlace, actor: Actor) -> Rotated:
    with database.transaction() as connection:
        key = locked_key(connection, place)
        require_new_key(key, place)
        chain = events.lock_service_log(connection)  # first, since accounts change under this lock
        count = reencrypt(connection, key)
        deliveries.reencrypt(connection, key)
        MasterKeyRotated().record(connection, chain, actor.logged())
    return Rotated(count, None if place.configured else _retire(database, place, key))


def _retire(database: Database, place: KeyPlace, key: MasterKey) -> Path:
    """The old keys are kept beside the file, since older backups need them."""
    retired = place.file.with_name(f"{place.file.name}.retired-{now():%Y%m%dT%H%M%S.%fZ}")
    with database.transaction(patient=True) as connection:
        write_key_file(retired, ",".join(key.parts[1:]))
        kept = [
            part
            for part in locked_key(connection, place).parts
            if part == key.parts[0] or part not in key.parts
        ]
        write_key_file(place.file, ",".join(kept))
    return retired
