"""The database dies, freezes, goes silent or refuses writes, while clients enroll."""

import itertools
import os
import signal
from contextlib import closing, suppress

import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.store.embedded import EmbeddedServer
from tests.support.crowd import assert_away, assert_no_stale_connections, enrolling
from tests.support.databases import new_database, scratch_folder, sql
from tests.support.faults import frozen, running
from tests.support.observing import log_of, sample
from tests.support.processes import MASTER_KEY, eventually, serving, unit_of
from tests.support.proxy import Proxy

OTHERS = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'urnwise'"


@pytest.fixture(scope="module")
def embedded():
    """A server with a PostgreSQL of its own, which it must bring back by itself."""
    with (
        scratch_folder() as folder,
        serving(data_dir=folder, master_key=MASTER_KEY) as server,
        EmbeddedServer(folder) as postgres,
        unit_of(server, postgres.url) as unit,
    ):
        yield server, unit, lambda: int((folder / "postgres/postmaster.pid").read_text().split()[0])


@pytest.fixture(scope="module")
def relayed(service):
    url = new_database(service.database.url)
    with closing(Proxy("{host}/.s.PGSQL.{port}".format(**conninfo_to_dict(url)))) as proxy:
        through = make_conninfo(
            url, host="127.0.0.1", port=proxy.port, sslmode="disable", gssencmode="disable"
        )
        with running(url, through=through) as (server, unit):
            yield server, unit, proxy


def backends(unit):
    return [pid for (pid,) in sql(unit.service.database.url, f"SELECT pid {OTHERS}")]


def test_postgresql_is_killed(embedded):
    server, unit, postmaster = embedded
    assert_no_stale_connections(unit)  # fills the pool
    with enrolling(unit) as crowd:
        before = postmaster()
        for pid in (before, *backends(unit)):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        eventually(lambda: crowd.refusals)
        crowd.progresses()
        assert postmaster() != before
        assert_no_stale_connections(unit)
    assert all(line["detail"] for line in log_of(server) if line.get("status") == 503)


def test_connections_that_ended_overnight_fail_no_request(embedded):
    _, unit, _ = embedded
    assert_no_stale_connections(unit)
    assert len(sql(unit.service.database.url, f"SELECT pg_terminate_backend(pid, 5000) {OTHERS}")) > 2
    assert_no_stale_connections(unit)


def test_postgresql_is_frozen(embedded):
    server, unit, postmaster = embedded
    assert_no_stale_connections(unit)
    with enrolling(unit) as crowd:
        with frozen(postmaster(), *backends(unit)):
            assert_away(crowd.trial)
        crowd.progresses()
        assert_no_stale_connections(unit)
        assert server.healthy()


def test_the_database_refuses_writes(relayed):
    server, unit, _ = relayed
    url, admin = unit.service.database.url, unit.caller("admin", prefix="")
    alter = f"ALTER DATABASE {conninfo_to_dict(url)['dbname']} SET default_transaction_read_only = "
    with enrolling(unit) as crowd:
        sql(url, alter + "on")
        try:
            sql(url, f"SELECT pg_terminate_backend(pid, 5000) {OTHERS}")
            eventually(lambda: any("read-only" in line.get("detail", "") for line in log_of(server)))
            assert_away(crowd.trial)
            assert sample(admin, "urnwise_database_up") == 0
        finally:
            sql(make_conninfo(url, options="-c default_transaction_read_only=off"), alter + "off")
        crowd.progresses()
        assert_no_stale_connections(unit)
        assert sample(admin, "urnwise_database_up") == 1


def test_the_answer_to_a_commit_is_lost(relayed):
    _, unit, proxy = relayed
    commits = itertools.count()
    with enrolling(unit) as crowd:
        proxy.loses = lambda reply: b"COMMIT\x00" in reply and next(commits) % 7 == 0
        try:
            eventually(lambda: crowd.repeats >= 10, 30)
        finally:
            proxy.loses = lambda reply: False
    assert crowd.refusals >= crowd.repeats


@pytest.mark.parametrize("at_once", [False, True], ids=["for a while", "only the open connections"])
def test_the_network_goes_silent(relayed, at_once):
    _, unit, proxy = relayed
    url = unit.service.database.url
    assert_no_stale_connections(unit)
    with enrolling(unit) as crowd:
        proxy.go_silent()
        # Rather than wait 30 seconds for PostgreSQL to end an abandoned transaction.
        abandoned = backends(unit)
        sql(url, "SELECT pg_terminate_backend(pid) FROM unnest(%s::int[]) pid", [abandoned])
        try:
            if not at_once:
                assert_away(crowd.trial)
        finally:
            proxy.come_back()
        crowd.progresses()
        assert_no_stale_connections(unit)
    assert crowd.refusals
