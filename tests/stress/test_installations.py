"""Ordinary ways of hosting the service, each with real processes."""

import json
import secrets
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from app.store.embedded import EmbeddedServer
from app.store.watch import LOST_SECONDS
from tests.support.client import body, definition, refusal
from tests.support.crowd import assert_away
from tests.support.databases import new_database, sql
from tests.support.faults import await_waiters, frozen, locked, running
from tests.support.observing import log_of
from tests.support.pgbouncer import pooled
from tests.support.processes import COMMAND, MASTER_KEY, ROOT, environment, eventually, urnwise
from tests.support.standby import Standby


@pytest.fixture(scope="module")
def served(service):
    with running(new_database(service.database.url)) as found:
        yield found


def test_a_synchronous_standby_is_down_or_frozen(data_dir):
    with EmbeddedServer(data_dir) as primary, running(primary.url) as (server, unit):
        trial, standby = unit.trial(), Standby(primary)

        def assert_unhealthy():
            assert "synchronous standby" in refusal(reply := server.client.get("/health"), 503)
            assert reply.elapsed.total_seconds() < 4

        for _ in range(12):  # before anyone enrolls, and more often than there are connections
            assert_unhealthy()
        assert any("synchronous standby" in line["message"] for line in log_of(server))
        with ThreadPoolExecutor(1) as thread:
            waiting = thread.submit(trial.try_enroll, "P1")
            time.sleep(LOST_SECONDS + 8)  # past every limit that the service has
            assert not waiting.done()
            with standby.running() as receiver:
                assert body(waiting.result(), 201)["sequence"] == 1
                eventually(lambda: sql(standby.url, "SELECT id FROM participants") == [("P1",)])
                assert server.healthy()
                with frozen(receiver):
                    assert_unhealthy()
                eventually(server.healthy)
                refused = urnwise("serve", "--port", 0, database_url=standby.url, master_key=MASTER_KEY)
                assert "is a standby" in refused.stderr


def test_a_commit_that_skips_the_standby_is_logged(empty_database):
    with running(make_conninfo(empty_database, options="-c synchronous_commit=local")) as (server, _):
        assert any("synchronous_commit = local" in line["message"] for line in log_of(server))


@pytest.mark.parametrize("mode", ["session", "transaction"])
def test_the_database_freezes_behind_pgbouncer(data_dir, mode):
    with (
        EmbeddedServer(data_dir) as postgres,
        pooled(postgres.url, pool_mode=mode, default_pool_size=20) as through,
        running(postgres.url, through=through) as (server, unit),
    ):
        trial = unit.trial()
        trial.enroll("P1")
        postmaster = int((data_dir / "postgres/postmaster.pid").read_text().split()[0])
        backends = [pid for (pid,) in sql(postgres.url, "SELECT pid FROM pg_stat_activity")]
        with frozen(postmaster, *backends):
            assert_away(trial)
        eventually(server.healthy)
        assert trial.enroll("P2")["sequence"] == 2


def test_a_wait_for_a_lock_outlasts_the_roles_settings(empty_database):
    superuser, role = make_conninfo(empty_database, user="postgres"), f"login_{secrets.token_hex(4)}"
    sql(superuser, f"CREATE ROLE {role} LOGIN IN ROLE urnwise")
    for setting in (
        "role = urnwise",
        "statement_timeout = '1s'",
        "lock_timeout = 100",
        "transaction_timeout = '2s'",
    ):
        sql(superuser, f"ALTER ROLE {role} SET {setting}")
    with running(empty_database, through=make_conninfo(empty_database, user=role)) as (_, unit):
        trial = unit.trial()
        with ThreadPoolExecutor(1) as thread, locked(trial):
            waiting = thread.submit(trial.try_enroll, "P1")
            await_waiters(superuser, 1)
            time.sleep(8)
        assert body(waiting.result(), 201)["sequence"] == 1


def test_a_backup_outlasts_the_transaction_timeout(served, tmp_path):
    url = served[1].service.database.url
    hasty = make_conninfo(url, options="-c transaction_timeout=500ms")
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url) as holder:
        holder.execute("LOCK events")
        backup = thread.submit(
            urnwise, "backup", tmp_path / "backup.zip", database_url=hasty, master_key=MASTER_KEY
        )
        await_waiters(url, 1)
        time.sleep(1)
        holder.rollback()
    assert backup.result().returncode == 0, backup.result().stderr


def test_health_is_false_while_a_table_is_locked(served):
    server, unit = served
    with psycopg.connect(unit.service.database.url) as holder:
        holder.execute("LOCK participants IN SHARE MODE")
        assert "locked" in refusal(server.client.get("/health"), 503)
    assert server.healthy()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the server's memory map from /proc")
def test_the_embedded_server_outlives_its_users_shared_memory(data_dir):
    """Removes what systemd would when the user logs out, but only this server's."""
    with EmbeddedServer(data_dir) as postgres:
        postmaster = (data_dir / "postgres/postmaster.pid").read_text().split()[0]
        assert sql(postgres.url, "SHOW dynamic_shared_memory_type") == [("mmap",)]
        for line in Path(f"/proc/{postmaster}/maps").read_text().splitlines():
            if (mapped := line.split()[-1]).startswith("/dev/shm/"):
                Path(mapped).unlink(missing_ok=True)
        with running(postgres.url) as (_, unit):
            assert unit.trial().enroll("P1")["sequence"] == 1


H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABkAAQAAP__\r\n"
WEBSOCKET = "Connection: upgrade\r\nUpgrade: websocket\r\n"
CONTINUE, CHUNKED = "Expect: 100-continue\r\n", "Transfer-Encoding: chunked\r\n"


@pytest.mark.parametrize(
    "headers",
    [
        H2C,
        WEBSOCKET,
        "Connection: Upgrade\r\nUpgrade: TLS/1.2\r\n",
        CONTINUE,
        CHUNKED,
        H2C + CONTINUE + CHUNKED,
    ],
)
def test_a_body_arrives_however_it_is_offered(served, headers):
    server, unit = served
    trial = unit.trial()
    with socket.create_connection(("127.0.0.1", urlsplit(server.url).port), 10) as connection:
        for sequence in (1, 2):  # the connection stays usable
            content = json.dumps({"id": f"P{sequence}", "covariates": {"sex": "F", "age": 50}})
            start = f"POST /v1/trials/{trial.id}/participants HTTP/1.1\r\nHost: localhost\r\n{headers}"
            if CHUNKED in headers:
                content = "".join(f"{len(part):x}\r\n{part}\r\n" for part in (content[:9], content[9:], ""))
            else:
                start += f"Content-Length: {len(content)}\r\n"
            connection.sendall(f"{start}Authorization: Bearer {trial.site.token}\r\n\r\n".encode())
            if CONTINUE in headers:
                assert connection.recv(1000).startswith(b"HTTP/1.1 100 ")
            connection.sendall(content.encode())
            reply = HTTPResponse(connection)
            reply.begin()
            assert (reply.status, json.load(reply)["sequence"]) == (201, sequence)
    assert not [line for line in log_of(server) if line["logger"] == "uvicorn.error"]


def test_head_gets_the_headers_of_health(served):
    server, _ = served
    head, get = server.client.head("/health"), server.client.get("/health")
    assert (head.status_code, head.headers["content-length"]) == (200, str(len(get.content)))
    assert ("HEAD", "/health") in [(line.get("method"), line.get("route")) for line in log_of(server)]


@contextmanager
def process(*command, **options):
    with subprocess.Popen(list(map(str, command)), cwd=ROOT, **options) as started:
        try:
            yield started
        finally:
            started.kill()


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_a_job_is_retried_when_the_dask_scheduler_restarts(served, ending):
    unit = served[1]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, statistician = f"tcp://127.0.0.1:{port}", unit.caller("statistician")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def start_cluster(stack):
        dask = [sys.executable, "-m", "dask"]
        scheduler = stack.enter_context(process(*dask, "scheduler", "--port", port, *local))
        stack.enter_context(process(*dask, "worker", address, "--nthreads", 1, "--no-nanny", *local))
        return scheduler

    def job():
        return body(statistician.get(f"/jobs/{submitted['id']}"))

    settings = environment(database_url=unit.service.database.url, master_key=MASTER_KEY)
    scenario = {"replications": 60_000, "response": {"control": 0.3, "treatment": 0.6}}
    with ExitStack() as stack:
        scheduler = start_cluster(stack)
        stack.enter_context(process(*COMMAND, "worker", "--scheduler", address, env=settings))
        request = {"trial": definition(sample_size=200), "scenario": scenario}
        submitted = body(statistician.post("/simulations", request), 202)
        eventually(lambda: job()["progress"] > 0, 120)
        getattr(scheduler, ending)()
        scheduler.wait()
        start_cluster(stack)
        eventually(lambda: job()["finished_at"], 90)
        assert (job()["status"], job()["attempts"]) == ("done", 2)
