"""The service works whatever the database's and the role's settings, or refuses to start and names the cause."""

import secrets
import time
from zipfile import ZipFile

import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.common.errors import UrnwiseError
from app.jobs.worker import Worker
from app.operations.backups import back_up
from app.operations.startup import connected, started
from app.store.database import setting_warnings
from tests.operations.places import changed, running, url_of
from tests.support.client import body, definition
from tests.support.console import signed_in
from tests.support.databases import sql

UNUSUAL = {
    "DateStyle": "SQL, DMY",
    "TimeZone": "Pacific/Kiritimati",
    "IntervalStyle": "sql_standard",
    "client_encoding": "LATIN1",
    "bytea_output": "escape",
    "extra_float_digits": "-15",
    "standard_conforming_strings": "off",
    "backslash_quote": "off",
    "array_nulls": "off",
    "transform_null_equals": "on",
    "quote_all_identifiers": "on",
    "default_transaction_isolation": "serializable",
    "default_transaction_deferrable": "on",
    "lock_timeout": "1ms",
}
LIMITS = ("statement_timeout", "transaction_timeout", "idle_in_transaction_session_timeout")


def configure(place, **settings):
    name = conninfo_to_dict(url_of(place))["dbname"]
    for setting, value in settings.items():
        sql(make_conninfo(url_of(place), user="postgres"), f"ALTER DATABASE {name} SET {setting} = '{value}'")


def refusal_at_start(place):
    with pytest.raises(UrnwiseError) as caught, started(place):
        pass
    return str(caught.value)


def tables_in(path):
    with ZipFile(path) as backup:
        return {name: backup.read(name) for name in backup.namelist() if name.startswith("tables/")}


def schemas_used(place):
    return [
        name for (name,) in sql(url_of(place), "SELECT schemaname FROM pg_tables WHERE tablename = 'trials'")
    ]


def test_a_trial_runs_and_is_backed_up_alike_under_unusual_settings(place, tmp_path):
    configure(place, **UNUSUAL)
    with running(place) as unit:
        trial, id = unit.trial(monitoring={"looks": [1]}), "東京\\'1"
        assigned = trial.enroll(id)
        trial.record(id, "alive")
        trial.look(1, reason="early")
        (listed,) = trial.site.everything("/participants")
        assert (listed["id"], listed["randomized_at"]) == (id, assigned["randomized_at"])
        trial.assert_verifies()
        admin, statistician = unit.caller("admin"), unit.caller("statistician")
        token = body(admin.post("/tokens", {"name": "ward", "role": "site"}), 201)
        assert admin.request("DELETE", f"/tokens/{token['id']}").is_success
        assert signed_in(unit, "auditor").get("/log").status_code == 200
        scenario = {"replications": 10, "response": {"control": 0.3, "treatment": 0.6}}
        job = body(
            statistician.post("/simulations", {"trial": definition(sample_size=10), "scenario": scenario}),
            202,
        )
        Worker(unit.service).run_one()
        assert body(statistician.get(f"/jobs/{job['id']}"))["status"] == "done"
        assert unit.client.get("/health").status_code == 200
    back_up(place, tmp_path / "unusual.zip")
    sql(url_of(place), f"ALTER DATABASE {conninfo_to_dict(url_of(place))['dbname']} RESET ALL")
    back_up(place, tmp_path / "usual.zip")
    assert tables_in(tmp_path / "unusual.zip") == tables_in(tmp_path / "usual.zip")


def test_no_time_limit_of_the_database_cuts_a_transaction_short(place):
    configure(place, **dict.fromkeys(LIMITS, "200ms"))
    with connected(place) as (database, _):
        for opening in (database.transaction(), database.snapshot()):
            with opening as connection:
                connection.exec_driver_sql("SELECT pg_sleep(0.25)")
                time.sleep(0.25)
                assert connection.exec_driver_sql("SELECT 1").scalar() == 1


def test_commits_stay_durable_if_the_setting_changes_after_the_start(place):
    with started(place) as installation:
        configure(place, synchronous_commit="off")
        installation.service.database.close()
        with installation.service.database.transaction() as connection:
            assert connection.exec_driver_sql("SHOW synchronous_commit").scalar() == "on"


def test_a_read_only_database_is_refused(place):
    configure(place, default_transaction_read_only="on")
    assert "default_transaction_read_only" in refusal_at_start(place)


def test_a_commit_that_skips_the_standby_gets_a_warning(place):
    with connected(place) as (database, _):
        assert setting_warnings(database) == []
    configure(place, synchronous_commit="local")
    with connected(place) as (database, _):
        assert ["synchronous_commit = local" in warning for warning in setting_warnings(database)] == [True]


def test_the_runtime_role_finds_the_tables_in_the_owners_schema(place, superuser, run, tmp_path):
    role = f"runtime_{secrets.token_hex(4)}"
    sql(superuser, f"CREATE ROLE {role} LOGIN")
    sql(url_of(place), "CREATE SCHEMA urnwise")
    run(place, "migrate", "--runtime-role", role)
    runtime = changed(place, database_url=make_conninfo(url_of(place), user=role))
    with running(runtime) as unit:
        assert unit.trial().enroll("P1")["sequence"] == 1
        assert unit.client.get("/health").status_code == 200
    back_up(runtime, tmp_path / "backup.zip")
    assert b"P1" in tables_in(tmp_path / "backup.zip")["tables/participants.copy"]
    assert schemas_used(place) == ["urnwise"]


@pytest.mark.parametrize("path", ["other", "other, public", "missing"])
def test_a_changed_search_path_starts_no_second_installation(place, path):
    with running(place) as unit:
        token = unit.token("admin")
    sql(
        url_of(place),
        "CREATE SCHEMA other; CREATE TABLE other.tokens (); CREATE TABLE other.alembic_version ()",
    )
    sql(url_of(place), f"ALTER DATABASE {conninfo_to_dict(url_of(place))['dbname']} SET search_path = {path}")
    with running(place) as unit:
        assert unit.client.get("/v1/tokens", headers={"Authorization": f"Bearer {token}"}).status_code == 200
    assert schemas_used(place) == ["public"]


def test_a_search_path_in_the_address_chooses_the_schema(place):
    sql(url_of(place), "CREATE SCHEMA one; CREATE SCHEMA two")
    for schema in ("one", "two"):
        with started(
            changed(place, database_url=make_conninfo(url_of(place), options=f"-c search_path={schema}"))
        ):
            pass
    assert sorted(schemas_used(place)) == ["one", "two"]
    assert "each hold Urnwise's tables" in refusal_at_start(place)


def test_a_search_path_without_a_schema_is_named(place):
    configure(place, search_path="missing")
    assert "search_path" in refusal_at_start(place)


@pytest.mark.parametrize(
    "theirs",
    [
        "CREATE TABLE alembic_version AS SELECT 'ae1027a6acf' AS version_num",
        "CREATE TABLE alembic_version AS SELECT '0002' AS version_num",
        "CREATE TABLE alembic_version AS SELECT '0950' AS version_num; CREATE TABLE orders ()",
        "CREATE TABLE events ()",
    ],
)
def test_another_applications_tables_are_named_and_the_advice_works(place, theirs):
    sql(url_of(place), theirs)
    assert "Another application's tables" in refusal_at_start(place)
    sql(url_of(place), "CREATE SCHEMA urnwise")
    with running(place) as unit:
        assert unit.trial().enroll("P1")["sequence"] == 1


def test_another_applications_revision_in_our_table_is_named(place):
    with started(place):
        sql(url_of(place), "INSERT INTO alembic_version VALUES ('ae1027a6acf')")
    assert "Another application has written its revision" in refusal_at_start(place)
