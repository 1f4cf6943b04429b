"""Brings a database up to this version's schema."""

from pathlib import Path

from sqlalchemy import Connection, exc, text

from app.common.errors import UrnwiseError, listed, quoted
from app.store.database import Database, Lock, hold
from app.store.session_settings import MARKER_TABLE
from app.store.tables import metadata

_IN_WHEEL = Path(__file__).with_name("migration_files")
MIGRATIONS = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "migrations"
# From the files' names, so that a start with nothing to migrate does not load Alembic.
REVISIONS = sorted(path.name[:4] for path in MIGRATIONS.glob("versions/[0-9]*.py"))
VERSION_TABLE = "alembic_version"
ASK_THE_OWNER = (
    "Run `urnwise migrate --runtime-role {role}` with URNWISE_DATABASE_URL naming the role that owns "
    "the database, then start again."
)
_NOT_ALLOWED = "42501"
_OWN_PLACE = (
    "Give Urnwise a database of its own, or a schema of its own that is first on its role's search_path."
)


def migrate(database: Database) -> bool:
    """False if there was nothing to do. One transaction, so nothing is half done. Instances take turns."""
    with database.transaction(patient=True) as connection:
        role = current_role(connection)
        try:
            take_turn(connection)
            outdated = revision_of(connection) != REVISIONS[-1]
            if outdated:
                upgrade(connection)
            return outdated
        except exc.DBAPIError as error:
            if getattr(error.orig, "sqlstate", None) != _NOT_ALLOWED:
                raise
            raise UrnwiseError(
                f"The database is not set up for this version of Urnwise, and the role {quoted(role)} may "
                f"not change it. {ASK_THE_OWNER.format(role=role)}"
            ) from None


def take_turn(connection: Connection) -> None:
    """Before any change to the schema."""
    encoding = connection.execute(text("SHOW server_encoding")).scalar_one()
    if encoding != "UTF8":
        raise UrnwiseError(f"The database's encoding is {encoding}. Create it with ENCODING 'UTF8'.")
    if connection.scalar(text("SELECT current_schema()")) is None:
        role = current_role(connection)
        raise UrnwiseError(
            f"The search_path of the role {quoted(role)} names no schema that it may use. If it is the owner, "
            "create the schema or correct the search_path. If it is the runtime role: "
            + ASK_THE_OWNER.format(role=role)
        )
    hold(connection, Lock.SCHEMA)


def current_role(connection: Connection) -> str:
    return str(connection.scalar(text("SELECT current_user")))


def table_names(connection: Connection) -> set[str]:
    query = "SELECT tablename FROM pg_tables WHERE schemaname = ANY (current_schemas(false))"
    return set(connection.scalars(text(query)))


def revision_of(connection: Connection) -> str | None:
    """None for a database that Urnwise has not used. A newer version's, or another application's, is refused."""
    tables = table_names(connection)
    read = text(f"SELECT version_num::text FROM {VERSION_TABLE}")
    # Tables with our names, but without the one that every version has.
    taken = set() if MARKER_TABLE in tables else tables & {VERSION_TABLE, *metadata.tables}
    if taken and not (tables == {VERSION_TABLE} and _is_newer(connection.scalar(read))):
        raise UrnwiseError(
            f"Another application's tables have names that Urnwise needs: {listed(sorted(taken))}. {_OWN_PLACE}"
        )
    revisions: list[str] = list(connection.scalars(read)) if VERSION_TABLE in tables else []
    if foreign := [found for found in revisions if found not in REVISIONS and not _is_newer(found)]:
        raise UrnwiseError(
            f"Another application has written its revision, {listed(foreign)}, in Urnwise's table "
            f"{VERSION_TABLE}. Move that application to another schema, and leave only Urnwise's revision there."
        )
    revision = max(revisions, default=None)
    if _is_newer(revision):
        raise UrnwiseError(
            f"The database was written by a newer Urnwise than this one (schema {quoted(str(revision))}). "
            "Install the newer version."
        )
    return revision


def _is_newer(revision: str | None) -> bool:
    return revision is not None and len(revision) == 4 and revision.isdigit() and revision > REVISIONS[-1]


def upgrade(connection: Connection, revision: str = "head") -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, revision)
