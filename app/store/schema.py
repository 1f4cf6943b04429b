"""Brings a database up to this version's schema."""

from pathlib import Path

from sqlalchemy import Connection, exc, text

from app.common.errors import UrnwiseError, quoted
from app.store.database import Database, Lock, hold

_IN_WHEEL = Path(__file__).with_name("migration_files")
MIGRATIONS = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "migrations"
# From the files' names, so that a start with nothing to migrate does not load Alembic.
REVISIONS = sorted(path.name[:4] for path in MIGRATIONS.glob("versions/[0-9]*.py"))
VERSION_TABLE = "alembic_version"
ASK_THE_OWNER = (
    "Run `urnwise migrate --runtime-role {role}` with URNWISE_DATABASE_URL naming the role that owns "
    "the database, then start again."
)
_NOT_ALLOWED = ("42501", "3F000")  # the second: no schema in which this role may create anything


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
            if getattr(error.orig, "sqlstate", None) not in _NOT_ALLOWED:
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
    hold(connection, Lock.SCHEMA)


def current_role(connection: Connection) -> str:
    return str(connection.scalar(text("SELECT current_user")))


def table_names(connection: Connection) -> set[str]:
    query = "SELECT tablename FROM pg_tables WHERE schemaname = ANY (current_schemas(false))"
    return set(connection.scalars(text(query)))


def revision_of(connection: Connection) -> str | None:
    """None for a database that Urnwise has not used. A newer version's database is refused."""
    if VERSION_TABLE not in table_names(connection):
        return None
    revision: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    if revision is not None and revision not in REVISIONS:
        raise UrnwiseError(
            f"The database was written by a newer Urnwise than this one (schema {quoted(revision)}). "
            "Install the newer version."
        )
    return revision


def upgrade(connection: Connection, revision: str = "head") -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, revision)
