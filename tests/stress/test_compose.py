"""The compose file's own commands and settings, against a local PostgreSQL that asks for passwords."""

import os
import re
from contextlib import contextmanager

import psycopg
import pytest
import yaml
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.store.embedded import EmbeddedServer
from tests.support.databases import sql
from tests.support.processes import MASTER_KEY, ROOT, serving, unit_of, urnwise

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOT_ENV = {"POSTGRES_PASSWORD": "it's: a $ecret", "URNWISE_MASTER_KEY": MASTER_KEY}


@pytest.fixture
def database(data_dir):
    """As the postgres image sets it up: POSTGRES_USER is a superuser."""
    with EmbeddedServer(data_dir) as postgres:
        superuser = make_conninfo(postgres.url, user="postgres")
        sql(superuser, f"ALTER ROLE urnwise SUPERUSER PASSWORD $p${DOT_ENV['POSTGRES_PASSWORD']}$p$")
        (data_dir / "postgres/pg_hba.conf").write_text(
            "local all postgres trust\nlocal all all scram-sha-256\n"
        )
        sql(superuser, "SELECT pg_reload_conf()")
        yield superuser


@pytest.fixture
def container(database, tmp_path):
    """Enters a service's environment, and gives its arguments and Urnwise's settings."""

    def local(text):
        text = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: DOT_ENV.get(found[1], ""), text)
        return text.replace("/var/lib/urnwise", str(tmp_path))

    @contextmanager
    def container(name):
        with pytest.MonkeyPatch.context() as patch:
            for variable, value in SERVICES[name]["environment"].items():
                patch.setenv(variable, local(value))
            url = make_conninfo(database, user=conninfo_to_dict(os.environ["URNWISE_DATABASE_URL"])["user"])
            settings = {
                "database_url": url,
                "data_dir": tmp_path,
                "master_key": os.environ["URNWISE_MASTER_KEY"],
            }
            yield list(map(local, SERVICES[name].get("command", [])))[1:], settings

    return container


def test_the_service_runs_as_a_role_that_cannot_alter_the_record(database, container, tmp_path):
    def migrate(*instead):
        with container("migrate") as (arguments, settings):
            done = urnwise(*instead or arguments, **settings)
        assert done.returncode == 0, done.stderr

    migrate()
    with (
        container("urnwise") as (_, settings),
        serving(**settings) as server,
        unit_of(server, settings["database_url"]) as unit,
    ):
        trial = unit.trial()
        trial.enroll("P1")
        assert urnwise("backup", tmp_path / "backup.zip", **settings).returncode == 0
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            sql(settings["database_url"], "ALTER TABLE events DISABLE TRIGGER USER")
        with pytest.raises(psycopg.OperationalError, match="password"):
            sql(make_conninfo(database, user="urnwise"), "SELECT 1")

    sql(database, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    migrate("restore", tmp_path / "backup.zip")
    migrate()
    with container("urnwise") as (_, settings), serving(**settings):
        assert sql(settings["database_url"], "SELECT id FROM participants") == [("P1",)]
