"""A transaction is stored whole or not at all, and makes its own settings."""

from contextlib import closing

import pytest
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import (
    JSON,
    Column,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    exc,
    func,
    insert,
    select,
    text,
)

from app.common.errors import Unavailable
from app.store.database import Database, Prepared
from tests.support.databases import sql

THINGS = Table(
    "things", MetaData(), Column("id", Integer), Column("content", LargeBinary), Column("document", JSON)
)
ADD = Prepared(insert(THINGS))
COUNT = select(func.count()).select_from(THINGS)
CREATE = "CREATE TABLE things (id integer PRIMARY KEY, content bytea, document json)"


@pytest.fixture
def database(empty_database):
    sql(empty_database, CREATE)
    with closing(Database(empty_database)) as made:
        yield made


def add(connection, *ids, content=None, document=None):
    for id in ids:
        ADD.run(connection, {"id": id, "content": content, "document": document})


def add_and_commit(database, *ids, then=lambda connection: None):
    with database.transaction() as connection:
        add(connection, *ids)
        then(connection)


def stored(database):
    return [id for (id,) in sql(database.url, "SELECT id FROM things ORDER BY id")]


def test_a_transaction_sees_its_own_writes_and_others_do_once_it_commits(database):
    content, document = bytes(range(256)) * 20_000, {"é": [1.5, None, "'$1 %s"]}
    with database.transaction() as connection:
        add(connection, 1, content=content, document=document)
        assert Prepared(select(THINGS)).run(connection, {}) == (1, content, document)
        connection.execute(insert(THINGS), [{"id": id} for id in range(2, 2503)])
        assert connection.scalar(COUNT) == 2502
        add(connection, 0)
        assert stored(database) == []
    assert stored(database) == list(range(2503))


def test_writes_of_a_failed_use_case_reach_neither_the_table_nor_the_next_transaction(database):
    with pytest.raises(ZeroDivisionError):
        add_and_commit(database, 1, 2, then=lambda connection: 1 / 0)
    add_and_commit(database, 0)
    assert stored(database) == [0]


def test_a_refused_write_is_raised_and_undoes_the_rest(database):
    with pytest.raises(errors.UniqueViolation):
        add_and_commit(database, 1, 2, 1, 3)
    add_and_commit(database, 4)
    assert stored(database) == [4]


def test_a_refused_commit_is_raised(database):
    sql(database.url, "ALTER TABLE things ADD UNIQUE (content) DEFERRABLE INITIALLY DEFERRED")
    with pytest.raises(exc.IntegrityError):
        add_and_commit(database, then=lambda connection: add(connection, 1, 2, content=b"same"))
    assert stored(database) == []


def test_only_marked_statements_are_prepared_and_they_outlive_a_rollback_and_a_new_table(database):
    def count_often():
        with database.transaction() as connection:
            for _ in range(10):
                assert Prepared(COUNT).run(connection, {}) == (len(connection.execute(select(THINGS)).all()),)
            return connection.scalar(text("SELECT count(*) FROM pg_prepared_statements"))

    assert count_often() == 1
    sql(database.url, "DROP TABLE things")
    with pytest.raises(errors.UndefinedTable):
        count_often()
    sql(database.url, CREATE)
    assert count_often() == 1


def test_a_connection_lost_before_the_commit_is_reported_and_replaced(database):
    def lose(connection):
        backend = connection.scalar(select(func.pg_backend_pid()))
        sql(database.url, "SELECT pg_terminate_backend(%s, 5000)", [backend])

    with pytest.raises(Unavailable):
        add_and_commit(database, 1, then=lose)
    add_and_commit(database, 2)
    assert stored(database) == [2]


def test_a_connection_lost_in_a_single_read_is_reported_and_replaced(database):
    with pytest.raises(Unavailable), database.single() as connection:
        Prepared(text("SELECT pg_terminate_backend(pg_backend_pid())")).run(connection, {})
    add_and_commit(database, 2)
    assert stored(database) == [2]


def test_a_single_read_opens_no_transaction(database):
    with database.single() as connection:
        backend = connection.scalar(select(func.pg_backend_pid()))
        assert sql(database.url, "SELECT state FROM pg_stat_activity WHERE pid = %s", [backend]) == [
            ("idle",)
        ]


def test_each_kind_of_transaction_has_its_settings_and_leaves_none_behind(database):
    name = conninfo_to_dict(database.url)["dbname"]
    sql(database.url, f"ALTER DATABASE {name} SET TimeZone = 'Asia/Tokyo'")
    sql(database.url, f"ALTER DATABASE {name} SET default_transaction_isolation = serializable")

    def settings(opening):
        names = ("TimeZone", "transaction_isolation", "lock_timeout", "idle_in_transaction_session_timeout")
        with opening as connection:
            return [connection.scalar(text(f"SHOW {name}")) for name in names]

    assert settings(database.transaction()) == ["UTC", "read committed", "10s", "30s"]
    assert settings(database.transaction(patient=True)) == ["UTC", "read committed", "0", "0"]
    assert settings(database.snapshot()) == ["UTC", "repeatable read", "10s", "0"]
    assert settings(database.single()) == ["Asia/Tokyo", "serializable", "0", "0"]
