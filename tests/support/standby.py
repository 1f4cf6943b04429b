"""A real standby of an embedded PostgreSQL, on a socket of its own."""

import signal
import subprocess
from contextlib import contextmanager

import psycopg
from psycopg.conninfo import make_conninfo

from app.store.embedded import binaries
from app.store.embedded.cluster import Cluster
from tests.support.databases import sql
from tests.support.processes import eventually


class Standby:
    def __init__(self, primary):
        cluster = Cluster(primary.data_dir)
        self._programs = binaries.runnable(cluster.major, cluster.account)
        self._folder = primary.data_dir.parent / "standby"
        cluster.account.make_folder(self._folder)
        self._options = cluster.account.process_options(self._folder)
        self._superuser = make_conninfo(primary.url, user="postgres", application_name="standby")
        copy = ["--pgdata", self._folder, "--dbname", self._superuser, "--write-recovery-conf"]
        subprocess.run(
            [self._programs / "pg_basebackup", *copy, "--checkpoint=fast", "--no-sync"],
            check=True,
            **self._options,
        )
        self.url = make_conninfo(primary.url, host=str(self._folder))
        sql(self._superuser, "ALTER SYSTEM SET synchronous_standby_names = '*'")
        sql(self._superuser, "SELECT pg_reload_conf()")

    @contextmanager
    def running(self):
        """Gives the pid of the process that receives the primary's writes."""
        command = [self._programs / "postgres", "-D", self._folder, "-k", self._folder, "--listen_addresses="]
        with subprocess.Popen(command, **self._options | {"stderr": subprocess.DEVNULL}) as process:
            try:
                eventually(
                    lambda: sql(self._superuser, "SELECT sync_state FROM pg_stat_replication") == [("sync",)]
                )
                yield eventually(self._receiver)
            finally:
                process.send_signal(signal.SIGINT)

    def _receiver(self):
        try:
            return sql(self.url, "SELECT pid FROM pg_stat_wal_receiver")[0][0]
        except psycopg.OperationalError:
            return None
