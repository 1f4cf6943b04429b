from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.script import ScriptDirectory

from app.common.errors import UrnwiseError
from app.operations.startup import started
from app.settings import Settings
from app.store import schema
from app.store.database import Database
from app.store.tables import metadata
from tests.support.databases import sql

CATALOGUE = [
    """SELECT table_name, column_name, data_type, is_nullable, column_default, collation_name
    FROM information_schema.columns WHERE table_schema = 'public'""",
    "SELECT tablename, indexdef FROM pg_indexes WHERE schemaname = 'public'",
    """SELECT conrelid::regclass::text, pg_get_constraintdef(oid) FROM pg_constraint
    WHERE connamespace = 'public'::regnamespace""",
]


def test_the_migrations_give_exactly_the_table_definitions(service, empty_database):
    with closing(Database(empty_database)) as database, database.transaction() as connection:
        metadata.create_all(connection)
    for query in CATALOGUE:
        migrated = {row for row in sql(service.database.url, query) if row[0] != schema.VERSION_TABLE}
        assert migrated == set(sql(empty_database, query)) != set()


def test_the_files_are_numbered_as_their_revisions():
    revisions = [script.revision for script in ScriptDirectory(str(schema.MIGRATIONS)).walk_revisions()]
    assert revisions[::-1] == schema.REVISIONS


def test_instances_that_start_together_migrate_once_and_agree_on_one_key(
    empty_database, tmp_path, monkeypatch
):
    settings = Settings(data_dir=tmp_path, database_url=empty_database, master_key=None)
    upgrades, upgrade = [], schema.upgrade
    monkeypatch.setattr(schema, "upgrade", lambda connection: upgrades.append(upgrade(connection)))

    def start(_):
        with started(settings) as installation:
            return installation.service.master_key.text

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(start, range(4)))) == 1
    assert len(upgrades) == 1


def test_a_newer_database_is_refused(empty_database):
    sql(empty_database, "CREATE TABLE alembic_version AS SELECT '9999' AS version_num")
    with closing(Database(empty_database)) as database, pytest.raises(UrnwiseError, match="newer Urnwise"):
        schema.migrate(database)
