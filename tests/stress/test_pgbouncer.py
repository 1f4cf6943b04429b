"""The service behind PgBouncer in transaction mode, where no two transactions need share a session."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from app.outbox.sender import sending
from app.store.database import Database
from app.store.watch import LOST_SECONDS
from tests.support.client import body, definition
from tests.support.crowd import enrolling
from tests.support.databases import new_database, sql
from tests.support.faults import await_waiters, locked, running
from tests.support.pgbouncer import SETTINGS, pooled
from tests.support.processes import MASTER_KEY, eventually, urnwise

LEFT_IN_SESSION = """SELECT name FROM pg_settings WHERE source = 'session'
    AND name NOT IN ('application_name', 'client_encoding')  -- PgBouncer sets these for each client
    UNION ALL SELECT name FROM pg_prepared_statements UNION ALL SELECT name FROM pg_cursors
    UNION ALL SELECT pg_listening_channels()
    UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"""


@pytest.fixture(scope="module")
def behind(service):
    """The server migrates an empty database through the pooler, whose sessions write dates in an unusual way."""
    url = new_database(service.database.url)
    sql(url, f"ALTER DATABASE {conninfo_to_dict(url)['dbname']} SET DateStyle = 'SQL, DMY'")
    with pooled(url) as through, running(url, through=through, jobs=True) as (_, unit):
        yield unit, through


def test_concurrent_clients_are_never_refused_and_no_session_keeps_anything(behind):
    unit, through = behind
    with enrolling(unit) as crowd:
        crowd.progresses(60)
    assert (crowd.refusals, crowd.broken, crowd.repeats) == (0, 0, 0)
    with ExitStack() as stack:  # open transactions, so each has another session
        for _ in range(SETTINGS["default_pool_size"]):
            assert stack.enter_context(psycopg.connect(through)).execute(LEFT_IN_SESSION).fetchall() == []


def test_a_long_wait_for_a_lock_is_not_taken_for_a_lost_connection(behind):
    trial = behind[0].trial()
    with ThreadPoolExecutor(1) as thread, locked(trial):
        waiting = thread.submit(trial.try_enroll, "P1")
        await_waiters(trial.unit.service.database.url, 1)
        time.sleep(LOST_SECONDS + 2.5)
    assert body(waiting.result(), 201)["sequence"] == 1


def test_mail_is_sent(behind, sink):
    unit, through = behind
    trial = unit.trial()
    body(trial.admin.post("/subscriptions", {"email": "a@example.org", "events": ["status_changed"]}), 201)
    trial.become("paused")
    with (
        closing(Database(through)) as database,
        sending(sink.serving(replace(unit.service, database=database))),
    ):
        assert sink.wait_for("a@example.org")[0]["Subject"].endswith("The trial was paused")


def test_a_job_is_done(behind):
    statistician = behind[0].caller("statistician")
    scenario = {"replications": 20, "response": {"control": 0.3, "treatment": 0.6}}
    job = body(
        statistician.post("/simulations", {"trial": definition(sample_size=20), "scenario": scenario}), 202
    )
    eventually(lambda: body(statistician.get(f"/jobs/{job['id']}"))["status"] == "done", 120)


def test_an_import_an_export_a_backup_and_its_restoration(behind, empty_database, tmp_path):
    unit, through = behind
    trial, ids = unit.trial(), [f"P{number}" for number in range(12)]
    for id in ids:
        trial.enroll(id)
    table = "participant,outcome\n" + "".join(f"{id},alive\n" for id in ids)
    assert trial.site.post("/outcomes/import", content=table).is_success
    export = trial.statistician.get("/export").text
    assert export.count("alive") >= len(ids)

    done = urnwise("backup", tmp_path / "backup.zip", database_url=through, master_key=MASTER_KEY)
    assert done.returncode == 0, done.stderr
    with pooled(empty_database) as other:
        done = urnwise("restore", tmp_path / "backup.zip", database_url=other, master_key=MASTER_KEY)
        assert done.returncode == 0, done.stderr
        with running(empty_database, through=other) as (_, restored):
            same = type(trial)(restored, trial.id)
            assert same.statistician.get("/export").text == export
            same.assert_verifies()
