import secrets
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import make_conninfo


@contextmanager
def scratch_folder():
    """A data folder that does not exist yet, where PostgreSQL's unprivileged user can reach it."""
    with tempfile.TemporaryDirectory(prefix="urnwise-test-") as parent:
        Path(parent).chmod(0o711)
        yield Path(parent) / "data"


def sql(url, statement, parameters=None):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, parameters)
        return cursor.fetchall() if cursor.description else None


def new_database(url):
    name = f"test_{secrets.token_hex(6)}"
    sql(url, f"CREATE DATABASE {name}")
    return make_conninfo(url, dbname=name)
