"""Installations of their own, on the tests' one PostgreSQL."""

from contextlib import contextmanager

from fastapi.testclient import TestClient
from psycopg.conninfo import conninfo_to_dict

from app.api.application import create_application
from app.operations.startup import started
from app.settings import Settings
from tests.support.client import Unit
from tests.support.databases import new_database, sql


@contextmanager
def new_place(service, folder):
    url = new_database(service.database.url)
    yield Settings(data_dir=folder, database_url=url, master_key=None)
    # Dropped, its hundreds of files need not be flushed to disk when the server stops.
    sql(service.database.url, f"DROP DATABASE {conninfo_to_dict(url)['dbname']} WITH (FORCE)")


def changed(settings, **changes):
    return Settings(**settings.model_dump() | changes)


def url_of(settings):
    return settings.database_url.get_secret_value()


@contextmanager
def running(settings):
    with started(settings) as installation, TestClient(create_application(installation.service)) as client:
        yield Unit(client, installation.service)
