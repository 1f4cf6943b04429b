"""A real PgBouncer on loopback, in front of the tests' PostgreSQL."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from tests.support.databases import sql
from tests.support.processes import eventually

# Few sessions, taken in turn, so that a client's next transaction is nearly always in another one.
SETTINGS = {
    "pool_mode": "transaction",
    "default_pool_size": 3,
    "server_round_robin": 1,
    "listen_addr": "127.0.0.1",
    "unix_socket_dir": "",
    "auth_type": "any",
}


@contextmanager
def pooled(url, **settings):
    """The address of the same database through PgBouncer. `settings` are PgBouncer's own."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    assert program, "These tests need PgBouncer: apt-get install pgbouncer"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    target = conninfo_to_dict(url)
    lines = ["[databases]", "* = host={host} port={port} user={user}".format(**target), "[pgbouncer]"]
    lines += [f"{name} = {value}" for name, value in (SETTINGS | settings | {"listen_port": port}).items()]
    through = make_conninfo(url, host="127.0.0.1", port=port, sslmode="disable", gssencmode="disable")
    # It refuses to run as root, and only PostgreSQL's own user can reach the socket.
    owner = Path(target["host"]).stat()
    account = {"user": owner.st_uid, "group": owner.st_gid} if os.geteuid() == 0 else {}
    with tempfile.NamedTemporaryFile("w") as config, tempfile.NamedTemporaryFile() as log:
        Path(config.name).write_text("\n".join(lines) + "\n")
        Path(config.name).chmod(0o644)

        def answers():
            assert process.poll() is None, Path(log.name).read_text()
            try:
                return sql(through, "SELECT 1")
            except psycopg.OperationalError:
                return False

        with subprocess.Popen([program, config.name], stderr=log, **account) as process:
            try:
                eventually(answers, 20)
                yield through
            finally:
                process.kill()
