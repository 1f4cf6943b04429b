"""The service is killed, frozen or stopped, or its replies are lost, while clients enroll."""

import itertools
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest
from psycopg.conninfo import make_conninfo
from sqlalchemy import text

from tests.support.client import body, definition
from tests.support.crowd import enrolling
from tests.support.databases import sql
from tests.support.faults import await_waiters, frozen, locked, running
from tests.support.observing import log_of
from tests.support.processes import eventually
from tests.support.proxy import Proxy


def workers_of(server, count):
    eventually(lambda: server.output.count("is ready") >= count)
    return [line["process"] for line in log_of(server) if "is ready" in line["message"]]


def is_listening(port):
    with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@pytest.mark.parametrize("workers", [1, 2])
def test_the_server_is_killed_and_started_on_the_same_port(empty_database, workers):
    with running(empty_database, "--workers", workers) as (server, unit), ExitStack() as later:
        port = server.client.base_url.port
        with enrolling(unit) as crowd:
            if workers > 1:
                os.kill(workers_of(server, 2)[0], signal.SIGKILL)
                assert len(workers_of(server, 3)) == 3
                crowd.progresses()
            server.process.kill()
            eventually(lambda: not is_listening(port), 10)
            later.enter_context(running(empty_database, port=port))
        assert crowd.broken


def test_two_instances_with_lost_replies_and_one_frozen_under_the_lock(empty_database):
    hasty = make_conninfo(empty_database, options="-c idle_in_transaction_session_timeout=2s")
    with (
        running(empty_database) as (first, unit),
        running(empty_database, through=hasty) as (second, other),
        closing(Proxy(("127.0.0.1", first.client.base_url.port))) as proxy,
        ThreadPoolExecutor(1) as thread,
    ):
        replies = itertools.count()
        proxy.loses = lambda reply: reply.startswith(b"HTTP/1.1 201") and next(replies) % 5 == 0
        with enrolling(unit, f"http://127.0.0.1:{proxy.port}", second.url) as crowd:
            eventually(lambda: proxy.lost >= 10)
        assert crowd.repeats == proxy.lost

        trial = unit.trial()
        same = type(trial)(other, trial.id)
        with ExitStack() as freezing:
            with locked(trial):
                stuck = thread.submit(same.try_enroll, "stuck")
                await_waiters(empty_database, 1)
                freezing.enter_context(frozen(second.process.pid))
            # The frozen instance was next in line, so the lock is now its own.
            reply = trial.try_enroll("P1")
            assert body(reply, 201)["sequence"] == 1
            assert reply.elapsed.total_seconds() > 1
        assert stuck.result().status_code == 503
        assert same.enroll("stuck")["sequence"] == 2
        trial.assert_verifies()


def test_an_abandoned_transaction_is_ended_by_default(service):
    with service.database.transaction() as connection:
        assert connection.scalar(text("SHOW idle_in_transaction_session_timeout")) == "30s"


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_finishes_requests_and_hands_the_job_back(empty_database, workers):
    scenario = {"replications": 200_000, "response": {"control": 0.3, "treatment": 0.6}}
    with (
        running(empty_database, "--workers", workers, jobs=True) as (server, unit),
        ThreadPoolExecutor(1) as thread,
    ):
        trial, job = unit.trial(), {"trial": definition(sample_size=5000), "scenario": scenario}
        body(unit.caller("statistician").post("/simulations", job), 202)
        eventually(lambda: sql(empty_database, "SELECT status FROM jobs") == [("running",)], 120)
        with locked(trial):
            in_flight = thread.submit(trial.enroll, "P1")
            await_waiters(empty_database, 1)
            server.process.terminate()
            with pytest.raises(subprocess.TimeoutExpired):
                server.process.wait(1.5)
        assert in_flight.result()["sequence"] == 1
        assert server.process.wait(40) == 0
        assert sql(empty_database, "SELECT status, attempts FROM jobs") == [("queued", 0)]
        assert any("started, attempt 1" in line["message"] for line in log_of(server))
