"""The operator's commands in real processes, and what needs a PostgreSQL of its own."""

import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.common.errors import UrnwiseError
from app.operations.startup import started
from app.settings import Settings
from app.store.embedded import EmbeddedServer, binaries, cluster
from app.store.embedded.cluster import Cluster
from tests.support.client import RunningTrial, Unit
from tests.support.databases import scratch_folder, sql
from tests.support.processes import serving, urnwise


def test_a_busy_service_on_postgresql_16_is_backed_up_and_carries_on_in_a_new_folder(
    data_dir, tmp_path, monkeypatch
):
    monkeypatch.setattr(binaries, "NEWEST", "16")
    file, given = tmp_path / "backup.zip", []
    with (
        started(Settings(data_dir=data_dir, database_url=None, master_key=None)) as installation,
        serving(data_dir=data_dir) as server,
        ThreadPoolExecutor(1) as pool,
    ):
        assert sql(installation.service.database.url, "SHOW server_version")[0][0].startswith("16.")
        unit = Unit(server.client, installation.service)
        trial = unit.trial(sample_size=5000)
        backup = pool.submit(urnwise, "backup", file, data_dir=data_dir)
        while not backup.done() and len(given) < 4000:
            given.append(trial.enroll(f"P{len(given)}"))
        assert backup.result().returncode == 0, backup.result().stderr
    with scratch_folder() as folder:
        restored = urnwise("restore", file, data_dir=folder)
        assert restored.returncode == 0, restored.stderr
        with serving(data_dir=folder) as server:
            assert "uw_" not in server.output
            unit.client = server.client
            trial = RunningTrial(unit, trial.id)
            kept = [(row["id"], row["arm"]) for row in trial.site.everything("/participants", limit=1000)]
            assert kept == [(row["id"], row["arm"]) for row in given[: len(kept)]] != []
            assert trial.enroll("next")["sequence"] == len(kept) + 1
            trial.assert_verifies()
            assert "not empty" in urnwise("restore", file, data_dir=folder).stderr


@pytest.mark.parametrize(("trusted", "secure"), [("127.0.0.1", True), ("127.0.0.2", False)])
def test_cookies_are_secure_behind_a_trusted_proxy(empty_database, data_dir, monkeypatch, trusted, secure):
    monkeypatch.setenv("FORWARDED_ALLOW_IPS", trusted)
    with serving(database_url=empty_database, data_dir=data_dir) as server:
        reply = server.client.get("/", headers={"X-Forwarded-Proto": "https"})
    assert bool(re.search(r"; Secure\b", reply.headers["set-cookie"])) == secure


def test_a_server_that_could_lose_writes_is_refused(data_dir, monkeypatch):
    for name in ("fsync", "full_page_writes"):
        monkeypatch.setitem(cluster.SETTINGS, name, "off")
    with EmbeddedServer(data_dir) as server:
        for atomic in (False, True):
            settings = Settings(data_dir=data_dir, database_url=server.url, atomic_page_writes=atomic)
            with pytest.raises(UrnwiseError, match="fsync off") as caught, started(settings):
                pass
            assert ("full_page_writes off" in str(caught.value)) != atomic


@pytest.mark.parametrize("workers", [1, 2])
def test_closing_the_terminal_stops_the_service_and_its_database(data_dir, workers):
    with serving("--workers", workers, data_dir=data_dir) as server:
        server.process.send_signal(signal.SIGHUP)
        assert server.process.wait(40) == 0
    assert not Cluster(data_dir).is_alive()


@pytest.mark.parametrize("command", ["token create --name unit --role admin", "migrate"])
def test_a_command_in_a_mistyped_folder_says_so(data_dir, command):
    result = urnwise(*command.split(), data_dir=data_dir)
    assert (result.returncode, len(result.stdout.splitlines())) == (0, 1)
    assert f"new database in {data_dir}" in result.stderr
