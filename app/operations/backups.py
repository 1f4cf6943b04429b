"""Backing up a running service, and restoring it into an empty place."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from sqlalchemy import Connection

from app.accounts.permissions import Actor
from app.audit.events import BackupRestored, StatusChanged
from app.common.errors import UrnwiseError
from app.common.times import timestamp
from app.operations.startup import connected, key_place, require_existing
from app.settings import Settings
from app.store import events, schema, subscriptions, trials
from app.store.archive import Archive, BackupManifest, read_archive, write_archive
from app.store.database import require_durable
from app.store.master_key import SETTING, KeyPlace, MasterKey, stored_check, unreadable_trials, write_key_file
from app.store.private_files import written_whole
from app.store.tables import metadata
from app.store.trials import TrialRow
from app.trials.service import Service, TrialChange, find_trial


@dataclass(frozen=True)
class Restored:
    manifest: BackupManifest
    trials: list[TrialRow]
    unreadable: list[str]  # trials whose key the master key does not open


def back_up(settings: Settings, path: Path, with_key: bool = True, overwrite: bool = False) -> BackupManifest:
    """Writes nothing to the database and does not migrate it, so it serves just before an upgrade too."""
    place = key_place(settings)
    _require_free(path, overwrite)
    require_existing(settings)
    with (
        connected(settings) as (database, _),
        written_whole(path, overwrite) as file,
        database.snapshot() as connection,
    ):
        check = stored_check(connection) if schema.revision_of(connection) else None
        if check is None:
            raise UrnwiseError("Urnwise has never run on this database, so there is nothing to back up.")
        key = place.matching(check) if with_key else None
        return write_archive(connection, file, check, place.name, None if place.configured else key)


def _require_free(path: Path, overwrite: bool) -> None:
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise UrnwiseError(f"Cannot write {path}: {path.parent} is not a folder that you can write to.")
    if os.path.lexists(path) and not overwrite:
        raise UrnwiseError(f"{path} exists already. Choose another name, or add --overwrite.")
    if os.path.lexists(path) and (path.is_symlink() or not path.is_file()):
        raise UrnwiseError(f"{path} is not a plain file. Choose another name.")


def restore(
    settings: Settings, actor: Actor, path: Path, pause: bool = False, keep_draws: bool = False
) -> Restored:
    """One transaction, which includes the events that record it."""
    place = key_place(settings)
    with read_archive(path) as archive:
        key = _key_for(archive, place)
        with connected(settings) as (database, _):
            require_durable(database, settings.atomic_page_writes)
            with database.transaction(patient=True) as connection:
                schema.take_turn(connection)
                _require_empty(connection)
                archive.load(connection)
                restored = _take_over(Service(database, key), connection, actor, archive, pause, keep_draws)
                # Before the commit: a key without a database is harmless, and a second try accepts it.
                if place.read() is None:
                    write_key_file(place.file, key.text)
    return restored


def _key_for(archive: Archive, place: KeyPlace) -> MasterKey:
    manifest, own = archive.manifest, place.read()
    key = own or archive.key
    if key is None:
        raise UrnwiseError(
            f"This backup does not hold the master key, which was in {manifest.key_place}. Set {SETTING} to "
            f"the key of that time, or put it in {place.file}. Nothing was restored."
        )
    if not key.opens(manifest.key_check.encode()):
        mend = (
            f"Keep it, and restore with URNWISE_DATA_DIR naming a new folder and without {SETTING}, "
            "so that the backup's own is used"
            if own and archive.key
            else "Provide the key of that time"
        )
        raise UrnwiseError(
            f"The master key in {place.name if own else 'the file'} is not the one that this backup was made "
            f"with. {mend}. Nothing was restored."
        )
    return key


def _require_empty(connection: Connection) -> None:
    if schema.table_names(connection) & {schema.VERSION_TABLE, *metadata.tables}:
        raise UrnwiseError(
            "This database is not empty, and a restore never overwrites. Set URNWISE_DATA_DIR to a new folder, "
            "or URNWISE_DATABASE_URL to a new database."
        )


def _take_over(
    service: Service, connection: Connection, actor: Actor, archive: Archive, pause: bool, keep_draws: bool
) -> Restored:
    rows = [find_trial(connection, trial) for trial in trials.ids(connection)]
    unreadable = unreadable_trials(connection, service.master_key)
    subscriptions.skip_history(connection)  # the old service went on to send it
    restored = BackupRestored(
        backup_created_at=timestamp(archive.manifest.created_at),
        backup_digest=archive.digest,
        software_version=archive.manifest.software_version,
    )
    restored.record(connection, events.lock_service_log(connection), actor.logged())
    for row in rows:
        if row.id in unreadable:
            continue  # its head could not be signed, and the log would never verify again
        change = TrialChange(service, connection, actor, row)
        # The old key's next draws may have been used and seen since the backup.
        renew = not keep_draws and row.status not in ("draft", "locked")
        change.record(replace(restored, key_commitment=change.add_key() if renew else None))
        if pause and row.status == "open":
            change.set(status="paused", status_changed_at=change.at)
            change.record(
                StatusChanged(status="paused", previous_status="open", reason="Restored from a backup")
            )
        change.write()
    return Restored(archive.manifest, rows, unreadable)
