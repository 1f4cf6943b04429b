"""Brings a database up to this version's schema."""

from pathlib import Path

from sqlalchemy import Connection, text

from app.definition.errors import UrnwiseError
from app.store.database import Database, Lock, hold


def migrate(database: Database) -> None:
    """All migrations in one transaction, so a failure leaves nothing half done. Instances take turns."""
    with database.transaction(patient=True) as connection:
        _require_utf8(connection)
        hold(connection, Lock.SCHEMA)
        _upgrade(connection)


def _require_utf8(connection: Connection) -> None:
    encoding = connection.execute(text("SHOW server_encoding")).scalar_one()
    if encoding != "UTF8":
        raise UrnwiseError(f"The database's encoding is {encoding}. Create it with ENCODING 'UTF8'.")


def _upgrade(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    try:
        command.upgrade(config, "head")
    except CommandError as error:
        raise UrnwiseError(
            f"The database was written by a newer Urnwise than this one ({error}). Install the newer version."
        ) from None
