import pytest
from argon2 import PasswordHasher
from fastapi.testclient import TestClient
from hypothesis import settings

from app.accounts import passwords
from app.api.application import create_application
from app.operations.startup import started
from app.settings import Settings
from app.web import hashing
from tests.support.client import Unit
from tests.support.databases import new_database, scratch_folder
from tests.support.mail import mail_sink

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def installation():
    """One real PostgreSQL and one service for the whole run; each test makes its own trials."""
    with (
        scratch_folder() as folder,
        started(Settings(data_dir=folder, database_url=None, master_key=None)) as made,
    ):
        yield made


@pytest.fixture(scope="session")
def service(installation):
    return installation.service


@pytest.fixture(scope="session")
def unit(service):
    with TestClient(create_application(service)) as client:
        yield Unit(client, service)


@pytest.fixture
def empty_database(service):
    """The address of a new, empty database on the same server."""
    return new_database(service.database.url)


@pytest.fixture
def data_dir():
    with scratch_folder() as folder:
        yield folder


@pytest.fixture
def sink():
    """A mail server. `sink.serving(service)` is a service that sends to it."""
    with mail_sink() as running:
        yield running


@pytest.fixture
def quick_passwords(monkeypatch):
    """For tests that sign in often: the same hash at a small cost, and no wait before a refusal."""
    monkeypatch.setattr(passwords, "_HASHER", PasswordHasher(time_cost=1, memory_cost=8, parallelism=1))
    monkeypatch.setattr(hashing, "EVEN_SECONDS", 0)
