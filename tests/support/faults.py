"""What the tests of faults share."""

import os
import signal
from contextlib import contextmanager, suppress

import psycopg

from tests.support.databases import sql
from tests.support.processes import MASTER_KEY, eventually, serving, unit_of


@contextmanager
def running(url, *options, through=None, **settings):
    """A server and its unit. The server may reach the database by another address."""
    with (
        serving(*options, database_url=through or url, master_key=MASTER_KEY, **settings) as server,
        unit_of(server, url) as unit,
    ):
        yield server, unit


@contextmanager
def frozen(*pids):
    def send(number):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    send(signal.SIGSTOP)
    try:
        yield
    finally:
        send(signal.SIGCONT)


@contextmanager
def locked(trial):
    with psycopg.connect(trial.unit.service.database.url) as holder:
        holder.execute("SELECT FROM trials WHERE id = %s FOR UPDATE", [trial.id])
        yield


def await_waiters(url, count):
    query = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
    eventually(lambda: sql(url, query) == [(count,)], 20)
