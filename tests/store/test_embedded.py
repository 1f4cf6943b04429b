"""The embedded server, with the real binaries. Run these as root and as an ordinary user."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import psycopg
import pytest

from app.common.errors import UrnwiseError
from app.store.database import Database
from app.store.embedded import EmbeddedServer, binaries, default_data_dir
from app.store.embedded.cluster import Cluster
from app.store.embedded.files import Account, make_socket_folder

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

COMMAND = """
import pathlib, signal, sys
from app.store.embedded import EmbeddedServer
signal.signal(signal.SIGINT, lambda *_: None)
with EmbeddedServer(pathlib.Path(sys.argv[1])) as server:
    print(server.url, flush=True)
    sys.stdin.read()
"""


def ask(url, statement, *parameters):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, parameters or None)
        return cursor.fetchone()[0] if cursor.description else None


def server_pid(data_dir):
    return int((data_dir / "postgres" / "postmaster.pid").read_text().split()[0])


def kill_server(data_dir):
    os.kill(server_pid(data_dir), signal.SIGKILL)
    deadline = time.monotonic() + 20
    while Cluster(data_dir).is_alive():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def command(data_dir):
    """Another Urnwise process, which uses the server until its input is closed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    arguments = [sys.executable, "-c", COMMAND, data_dir]
    return subprocess.Popen(arguments, cwd=Path(__file__).parents[2], start_new_session=True, **pipes)


@contextmanager
def bystander(data_dir):
    """An unrelated program of PostgreSQL's user."""
    with subprocess.Popen(["sleep", "60"], **Cluster(data_dir).account.process_options("/")) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    """A cluster at an awkward path, below a folder that only we can enter."""
    private = tmp_path_factory.mktemp("private")
    private.chmod(0o700)
    folder = private / ("long " * 25) / 'it\'s "é", $HOME & 100%'
    with EmbeddedServer(folder) as server:
        ask(server.url, "CREATE TABLE kept (note text PRIMARY KEY)")
    assert private.stat().st_mode & 0o777 == 0o700
    return folder


def test_the_server_is_durable_and_private(data_dir):
    expected = {"fsync": "on", "data_checksums": "on", "listen_addresses": "", "server_encoding": "UTF8"}
    with EmbeddedServer(data_dir) as server:
        assert {name: ask(server.url, f"SHOW {name}") for name in expected} == expected
        socket_folder = Path(psycopg.conninfo.conninfo_to_dict(server.url)["host"])
        assert socket_folder.stat().st_mode & 0o777 == 0o700
        assert "TABLE public.kept" in subprocess.check_output([server.tool("pg_dump"), server.url], text=True)
    assert not socket_folder.exists()
    assert not Cluster(data_dir).is_alive()


def test_the_log_holds_no_values(data_dir):
    with EmbeddedServer(data_dir) as server:
        with pytest.raises(psycopg.errors.UniqueViolation):
            ask(server.url, "INSERT INTO kept VALUES (%s), ('confidential')", "confidential")
        with pytest.raises(psycopg.errors.InvalidTextRepresentation):
            ask(server.url, "SELECT %s::text::int", "confidential")
    log = (data_dir / "postgres.log").read_text()
    assert "ready to accept connections" in log
    assert "confidential" not in log


def test_sql_cannot_read_files(data_dir):
    with EmbeddedServer(data_dir) as server, pytest.raises(psycopg.errors.InsufficientPrivilege):
        ask(server.url, "SELECT pg_read_file('PG_VERSION')")


@as_root
def test_postgres_cannot_read_or_replace_the_master_key(data_dir):
    (data_dir / "master.key").touch(0o600)
    cluster = Cluster(data_dir)
    assert cluster.account.may("-w", Path("PG_VERSION"), cluster.folder)
    assert not cluster.account.may("-r", Path("master.key"), data_dir)
    assert not cluster.account.may("-w", Path("."), data_dir)


@as_root
def test_a_data_folder_owned_by_postgres_is_refused(tmp_path):
    os.chown(tmp_path, Cluster(tmp_path).account.uid, -1)
    with pytest.raises(UrnwiseError, match="must not own"), EmbeddedServer(tmp_path):
        pass


def test_the_last_to_leave_stops_the_server(data_dir):
    with EmbeddedServer(data_dir) as first:
        second = EmbeddedServer(data_dir).__enter__()
    try:
        assert second.url == first.url
        assert ask(second.url, "SELECT 1") == 1
    finally:
        second.__exit__()
    second.ensure_running()
    assert not Cluster(data_dir).is_alive()


def test_two_first_starts_at_once_after_a_killed_one():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        folder = Path(name).resolve()
        folder.chmod(0o755)
        (folder / "postgres.incomplete").mkdir()
        (folder / "postgres.incomplete" / "PG_VERSION").write_text("18")
        with command(folder) as first, command(folder) as second:
            (url,) = {process.stdout.readline().strip() for process in (first, second)}
            assert ask(url, "SELECT current_database()") == "urnwise"
            assert f"host={folder}/socket" in url
        assert (first.returncode, second.returncode) == (0, 0)
        assert not Cluster(folder).is_alive()


def test_the_server_outlasts_ctrl_c_and_a_killed_parent_and_is_adopted(data_dir):
    with command(data_dir) as parent:
        url = parent.stdout.readline().strip()
        pid = server_pid(data_dir)
        os.killpg(parent.pid, signal.SIGINT)
        assert ask(url, "SELECT 1") == 1
        parent.kill()
    with EmbeddedServer(data_dir) as server:
        assert (server.url, server_pid(data_dir)) == (url, pid)
    assert not Cluster(data_dir).is_alive()


@pytest.mark.parametrize("pid_file", ["as left", "names another program", "empty"])
def test_a_killed_server_restarts_with_its_data(data_dir, pid_file):
    path = data_dir / "postgres" / "postmaster.pid"
    with EmbeddedServer(data_dir) as server, bystander(data_dir) as other:
        url = server.url
        ask(url, "INSERT INTO kept VALUES (%s)", pid_file)
        kill_server(data_dir)
        if pid_file != "as left":
            rest = path.read_text().partition("\n")[2]
            path.write_text("" if pid_file == "empty" else f"{other.pid}\n{rest}")
        server.ensure_running()
        assert ask(url, "SELECT count(*) FROM kept WHERE note = %s", pid_file) == 1
        assert other.poll() is None


def test_a_server_started_by_hand_is_not_started_twice(data_dir):
    with EmbeddedServer(data_dir):
        pid = server_pid(data_dir)
        # Such a server holds none of our locks.
        locks = [
            (data_dir / name).rename(data_dir / f"{name}.aside") for name in ("postgres.lock", "users.lock")
        ]
        try:
            with pytest.raises(UrnwiseError, match=r"(?s)did not start.*in use"), EmbeddedServer(data_dir):
                pass
        finally:
            for lock in locks:
                lock.replace(lock.with_suffix(""))
        assert server_pid(data_dir) == pid


def test_an_older_cluster_runs_on_its_own_version(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(binaries, "NEWEST", "16")
        with EmbeddedServer(tmp_path):
            pass
    with EmbeddedServer(tmp_path) as server:
        assert ask(server.url, "SHOW server_version").startswith("16.")
        assert ") 16." in subprocess.check_output([server.tool("pg_dump"), "--version"], text=True)
    (tmp_path / "postgres" / "PG_VERSION").write_text("99\n")
    with pytest.raises(UrnwiseError, match="made by PostgreSQL '99'"), EmbeddedServer(tmp_path):
        pass


@as_root
def test_programs_out_of_reach_are_copied(tmp_path, monkeypatch):
    install = binaries.installed("18").parent
    hidden = tmp_path / "hidden"
    hidden.mkdir(0o700)
    for folder in (install.parent, *install.parent.parent.glob(f"{binaries.PACKAGE}.libs")):
        (hidden / folder.name).symlink_to(folder)
    monkeypatch.setattr(binaries, "installed", lambda _: hidden / binaries.PACKAGE / install.name / "bin")
    copies = Path(tempfile.mkdtemp(dir="/tmp"))
    try:
        copies.chmod(0o755)
        monkeypatch.setattr(binaries, "COPIES", copies)
        with EmbeddedServer(tmp_path / "data") as server:
            assert ask(server.url, "SELECT 1") == 1
        assert list(copies.glob("postgres-18-*"))
    finally:
        shutil.rmtree(copies)


def test_unusable_folders_are_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UrnwiseError, match="URNWISE_DATA_DIR"), EmbeddedServer(tmp_path / "file"):
        pass
    shared = tmp_path / "shared"
    shared.mkdir()
    shared.chmod(0o777)
    with pytest.raises(UrnwiseError, match="chmod go-w"), EmbeddedServer(shared):
        pass
    with pytest.raises(UrnwiseError, match="not private"):
        make_socket_folder(shared, Account(os.geteuid(), os.getegid()))
    assert shared.stat().st_mode & 0o777 == 0o777


def test_windows_is_told_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(UrnwiseError, match=r"Windows.*URNWISE_DATABASE_URL"), EmbeddedServer(tmp_path):
        pass


@pytest.mark.parametrize(
    ("uid", "data_home", "expected"),
    [
        (0, "/data", "/var/lib/urnwise"),
        (1000, "/data", "/data/urnwise"),
        (1000, "relative", "/home/user/.local/share/urnwise"),
    ],
)
def test_default_data_dir(monkeypatch, uid, data_home, expected):
    monkeypatch.setattr(os, "geteuid", lambda: uid)
    monkeypatch.setenv("HOME", "/home/user")
    monkeypatch.setenv("XDG_DATA_HOME", data_home)
    assert default_data_dir() == Path(expected)


def test_the_environment_cannot_lead_its_clients_to_another_server(service, monkeypatch):
    monkeypatch.setenv("PGHOSTADDR", "127.0.0.1")
    with closing(Database(service.database.url)) as database, database.transaction() as connection:
        assert connection.exec_driver_sql("SELECT inet_server_addr()").scalar() is None
