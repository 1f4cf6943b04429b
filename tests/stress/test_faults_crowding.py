"""Many clients, slow clients and long reads do not keep others from being served."""

import json
import socket
from contextlib import ExitStack

import psycopg
import pytest

from app.http.admission import PLACES
from tests.support.client import Caller, body
from tests.support.databases import new_database
from tests.support.faults import await_waiters, locked, running


@pytest.fixture(scope="module")
def unit(service):
    with running(new_database(service.database.url)) as (_, unit):
        yield unit


def assert_others_are_served(unit, trial):
    """The callers hold their obstacle until this returns, so anything that waited for it would fail."""
    assert trial.enroll("other")["sequence"] == 1
    body(unit.client.get("/health"))
    body(Caller(unit.client, "uw_unknown").get("/v1/trials"), 401)


@pytest.mark.parametrize("count", [1, 20])
def test_two_hundred_clients_at_once_are_all_served(unit, count):
    trials = [unit.trial() for _ in range(count)]
    with ExitStack() as stack:
        sent = [send_enrollment(stack, trials[number % count], number) for number in range(200)]
        assert [status_of(connection) for connection in sent] == [201] * 200
    assert {body(trial.admin.get())["enrolled"] for trial in trials} == {200 // count}
    trials[0].assert_verifies()


def raw_request(stack, caller, line, *headers, content=""):
    url = caller.client.base_url
    connection = stack.enter_context(socket.create_connection((url.host, url.port), timeout=30))
    head = [f"{line.format(caller.prefix)} HTTP/1.1", "Host: here", f"Authorization: Bearer {caller.token}"]
    connection.sendall("\r\n".join([*head, *headers, "", content]).encode())
    return connection


def send_enrollment(stack, trial, number):
    text = json.dumps({"id": f"P{number}", "covariates": {"sex": "F", "age": 50}})
    return raw_request(
        stack, trial.site, "POST {}/participants", f"Content-Length: {len(text)}", content=text
    )


def status_of(connection):
    return int(connection.recv(12, socket.MSG_WAITALL)[9:])


def test_a_locked_trial_with_two_hundred_waiting_stalls_nothing_else(unit):
    trial, other = unit.trial(), unit.trial()
    with ExitStack() as stack:
        with locked(trial):
            waiting = [send_enrollment(stack, trial, number) for number in range(200)]
            await_waiters(unit.service.database.url, PLACES)
            assert_others_are_served(unit, other)
            body(Caller(unit.client, "uw_unknown", trial.site.prefix).post("/participants", {}), 401)
        assert [status_of(connection) for connection in waiting] == [201] * 200
    trial.assert_verifies()


def test_bodies_that_never_end_hold_no_place(unit):
    trial = unit.trial()
    with ExitStack() as stack:
        for header in ("Content-Length: 50", "Content-Length: 50000", "Transfer-Encoding: chunked") * 20:
            raw_request(stack, trial.site, "POST {}/participants", header, content="1\r\n{")
        assert_others_are_served(unit, trial)


def test_long_reads_take_only_their_share(unit):
    """They are held up on a table that enrollment does not use."""
    trial, url = unit.trial(), unit.service.database.url
    watched = unit.trial(sample_size=40, monitoring={"looks": [0.5, 1]})
    for number in range(20):
        watched.record(watched.enroll(f"P{number}")["id"], ("alive", "dead")[number % 2])
    watched.look(1)
    with ExitStack() as stack:
        with psycopg.connect(url) as holder:
            holder.execute("LOCK reports")
            reads = [
                raw_request(stack, watched.board, "GET {}/looks/1/report?edition=open") for _ in range(60)
            ]
            await_waiters(url, PLACES)
            assert_others_are_served(unit, trial)
            watched.enroll("the same trial")
        assert {status_of(connection) for connection in reads} == {200}
