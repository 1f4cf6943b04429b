"""Writes are held back to save round trips. Nothing else may show of that."""

from contextlib import closing

import pytest
from sqlalchemy import (
    JSON,
    Column,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    bindparam,
    exc,
    func,
    insert,
    select,
)

from app.common.errors import Unavailable
from app.store.database import Database
from app.store.statements import Statement
from tests.support.databases import sql

THINGS = Table(
    "things", MetaData(), Column("id", Integer), Column("content", LargeBinary), Column("document", JSON)
)
ADD = Statement(insert(THINGS))
FIND = Statement(select(THINGS).where(THINGS.c.id == bindparam("wanted")))
COUNT = select(func.count()).select_from(THINGS)
CREATE = "CREATE TABLE things (id integer PRIMARY KEY, content bytea, document json)"


@pytest.fixture
def database(empty_database):
    sql(empty_database, CREATE)
    with closing(Database(empty_database)) as made:
        yield made


def add(connection, *ids, content=None, document=None):
    ADD.write(connection, [{"id": id, "content": content, "document": document} for id in ids])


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
        assert FIND.first(connection, {"wanted": 1}) == (1, content, document)
        add(connection, *range(2, 2503))
        assert connection.scalar(COUNT) == 2502
        add(connection, 0)
        assert stored(database) == []
    assert stored(database) == list(range(2503))


@pytest.mark.parametrize("writes", [1, 2500])
def test_writes_of_a_failed_use_case_reach_neither_the_table_nor_the_next_transaction(database, writes):
    with pytest.raises(ZeroDivisionError):
        add_and_commit(database, *range(1, writes + 1), then=lambda connection: 1 / 0)
    add_and_commit(database, 0)
    assert stored(database) == [0]


@pytest.mark.parametrize(
    "then",
    [
        lambda connection: None,
        lambda connection: connection.scalar(COUNT),
        lambda connection: FIND.first(connection, {"wanted": 1}),
    ],
    ids=["the commit", "a query by Core", "a statement"],
)
def test_a_refused_write_is_raised_and_undoes_the_rest(database, then):
    with pytest.raises(exc.IntegrityError):
        add_and_commit(database, 1, 2, 1, 3, then=then)
    add_and_commit(database, 4, then=then)
    assert stored(database) == [4]


def test_a_refused_commit_is_raised(database):
    sql(database.url, "ALTER TABLE things ADD UNIQUE (content) DEFERRABLE INITIALLY DEFERRED")
    with pytest.raises(exc.IntegrityError):
        add_and_commit(database, then=lambda connection: add(connection, 1, 2, content=b"same"))
    assert stored(database) == []


def test_a_statement_that_could_not_be_prepared_works_once_it_can(database):
    sql(database.url, "DROP TABLE things")
    with pytest.raises(exc.ProgrammingError):
        add_and_commit(database, 1)
    sql(database.url, CREATE)
    add_and_commit(database, 2)
    assert stored(database) == [2]


def test_a_connection_lost_with_writes_held_is_reported_and_replaced(database):
    def lose(connection):
        backend = connection.connection.dbapi_connection.backend
        sql(database.url, "SELECT pg_terminate_backend(%s, 5000)", [backend])

    with pytest.raises(Unavailable):
        add_and_commit(database, 1, then=lose)
    add_and_commit(database, 2)
    assert stored(database) == [2]


def test_a_single_read_opens_no_transaction(database):
    with database.single() as connection:
        assert FIND.first(connection, {"wanted": 1}) is None
        states = "SELECT state FROM pg_stat_activity WHERE pid = %s"
        assert sql(database.url, states, [connection.connection.dbapi_connection.backend]) == [("idle",)]
