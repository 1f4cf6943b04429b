from functools import cache

import psycopg
import pytest
from fastapi.testclient import TestClient

from app.api.application import create_application
from app.operations.startup import started
from app.settings import Settings
from tests.access.stage import Stage
from tests.support.client import Unit
from tests.support.databases import new_database, scratch_folder
from tests.support.processes import MASTER_KEY


@pytest.fixture(scope="module")
def stages(service):
    """Trials by blinding and state, in a database of their own so that all of it can be watched."""
    url = new_database(service.database.url)
    with (
        scratch_folder() as folder,
        started(Settings(data_dir=folder, database_url=url, master_key=MASTER_KEY)) as made,
        TestClient(create_application(made.service)) as client,
        psycopg.connect(url, autocommit=True) as database,
    ):
        unit = Unit(client, made.service)
        yield cache(lambda blinding, state: Stage(unit, database, blinding, state))
