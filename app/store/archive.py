"""The backup file: a ZIP of a manifest and each table in COPY's text format. See docs/reference/settings.md."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any, BinaryIO, Literal
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import psycopg
from psycopg.sql import SQL, Composed, Identifier
from pydantic import AwareDatetime, BaseModel, ValidationError
from sqlalchemy import Connection, inspect, text

from app import __version__
from app.common.errors import UrnwiseError, quoted
from app.common.times import now
from app.store import schema
from app.store.master_key import KEY_FILE, MasterKey
from app.store.tables import SHORT_LIVED, metadata
from app.store.watch import WatchedCursor

FORMAT: Literal[1] = 1
MANIFEST = "manifest.json"
_CHUNK = 1 << 20
# With every transaction's own settings, these spell values alike on every server and leave no row out.
_SETTINGS = (
    "SET LOCAL bytea_output = hex; SET LOCAL row_security = off; SET LOCAL quote_all_identifiers = off"
)


class StoredTable(BaseModel):
    name: str
    columns: list[str]
    sha256: str = ""

    @property
    def file(self) -> str:
        return f"tables/{self.name}.copy"

    def statement(self, direction: Literal["TO STDOUT", "FROM STDIN"]) -> Composed:
        columns = SQL(", ").join(map(Identifier, self.columns))
        return SQL("COPY {} ({}) {}").format(Identifier(self.name), columns, SQL(direction))


class BackupManifest(BaseModel):
    backup_format: Literal[1]
    software_version: str
    schema_revision: str
    created_at: AwareDatetime
    key_place: str
    key_included: bool
    key_check: str
    tables: list[StoredTable]  # each after those that it refers to


def write_archive(
    connection: Connection, file: BinaryIO, key_check: bytes, key_place: str, key: MasterKey | None
) -> BackupManifest:
    """The connection is in a snapshot. Its schema may be an older one, which is kept as it is."""
    created_at, present = now(), schema.table_names(connection) - set(SHORT_LIVED)
    with ZipFile(file, "w", ZIP_DEFLATED) as archive, _cursor(connection) as cursor:
        tables = [
            _describe(connection, table.name) for table in metadata.sorted_tables if table.name in present
        ]
        for table in tables:
            table.sha256 = _copy_out(cursor, table, archive)
        if key is not None:
            archive.writestr(KEY_FILE, f"{key.text}\n")
        manifest = BackupManifest(
            backup_format=FORMAT,
            software_version=__version__,
            schema_revision=str(schema.revision_of(connection)),
            created_at=created_at,
            key_place=key_place,
            key_included=key is not None,
            key_check=key_check.decode(),
            tables=tables,
        )
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=2))
    return manifest


def _describe(connection: Connection, table: str) -> StoredTable:
    return StoredTable(
        name=table, columns=[column["name"] for column in inspect(connection).get_columns(table)]
    )


def _copy_out(cursor: WatchedCursor, table: StoredTable, archive: ZipFile) -> str:
    digest = sha256()
    with (
        archive.open(table.file, "w", force_zip64=True) as file,
        cursor.copy(table.statement("TO STDOUT")) as rows,
    ):
        for row in rows:
            digest.update(row)
            file.write(row)
            cursor.note_progress()
    return digest.hexdigest()


@contextmanager
def _cursor(connection: Connection) -> Iterator[WatchedCursor]:
    connection.execute(text(_SETTINGS))
    driver: Any = connection.connection.driver_connection
    try:
        with driver.cursor() as cursor:
            yield cursor
    except psycopg.Error as error:
        # The rest of the message can quote a row.
        cause = str(error).strip().partition("\n")[0]
        raise UrnwiseError(f"The tables could not be copied: {cause}. Nothing was changed.") from None


class Archive:
    """A backup whose every checksum has been checked."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        content = self._small(MANIFEST)
        self.manifest, self.digest = _parse(content), sha256(content).hexdigest()
        self.key = MasterKey(self._small(KEY_FILE).decode()) if self.manifest.key_included else None
        for table in self.manifest.tables:
            for _ in self._chunks(table):
                pass

    def load(self, connection: Connection) -> None:
        """Builds the schema that the backup had, fills it, and migrates it as any old database."""
        schema.upgrade(connection, self.manifest.schema_revision)
        with _cursor(connection) as cursor:
            for table in self.manifest.tables:
                with cursor.copy(table.statement("FROM STDIN")) as rows:
                    for chunk in self._chunks(table):
                        rows.write(chunk)
                        cursor.note_progress()
                cursor.execute(SQL("ANALYZE {}").format(Identifier(table.name)))
        schema.upgrade(connection)

    def _small(self, name: str) -> bytes:
        with self._archive.open(name) as file:
            return file.read(_CHUNK)

    def _chunks(self, table: StoredTable) -> Iterator[bytes]:
        digest = sha256()
        with self._archive.open(table.file) as file:
            while chunk := file.read(_CHUNK):
                digest.update(chunk)
                yield chunk
        if digest.hexdigest() != table.sha256:
            raise _damaged(f"the checksum of the table {quoted(table.name)} is wrong")


@contextmanager
def read_archive(path: Path) -> Iterator[Archive]:
    with path.open("rb") as file:
        try:
            archive = Archive(ZipFile(file))
        except (ValidationError, KeyError, TypeError):
            raise _damaged("its manifest or one of its files is missing or incomplete") from None
        except (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise _damaged(str(error)) from None
        yield archive


def _parse(content: bytes) -> BackupManifest:
    document = json.loads(content)
    if document["backup_format"] > FORMAT or document["schema_revision"] not in schema.REVISIONS:
        version = quoted(str(document["software_version"]))
        raise UrnwiseError(
            f"This backup was made by a newer Urnwise, {version}. Install that version or a later one."
        )
    return BackupManifest.model_validate(document)


def _damaged(cause: str) -> UrnwiseError:
    return UrnwiseError(f"This file is damaged, or is not an Urnwise backup: {cause}. Nothing was restored.")
