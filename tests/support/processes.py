"""The real command, in real processes, on loopback."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import httpx

from app.store.database import Database
from app.store.master_key import MasterKey
from app.trials.service import Service
from tests.support.client import Unit

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "app"]
MASTER_KEY = "a master key for tests and nothing else"


def environment(**settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("URNWISE_")}
    return inherited | {f"URNWISE_{name.upper()}": str(value) for name, value in settings.items()}


def urnwise(*arguments, **settings):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=environment(**settings),
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=120,
    )


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


class Server:
    def __init__(self, process, log):
        self.process, self._log = process, log
        self.url = eventually(self._address)
        self.client = httpx.Client(
            base_url=self.url, timeout=60, trust_env=False, limits=httpx.Limits(max_connections=250)
        )
        eventually(self.healthy)

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def _address(self):
        assert self.process.poll() is None, self.output
        found = re.search(r"serving at (http://\S+)", self.output)
        return found and found[1]

    def healthy(self):
        try:
            return self.client.get("/health").status_code == 200
        except httpx.TransportError:
            return False


@contextmanager
def serving(*options, command=None, port=0, jobs=False, **settings):
    with tempfile.NamedTemporaryFile("w") as log:
        arguments = command or [
            *COMMAND,
            "serve",
            "--port",
            str(port),
            *map(str, options),
            *["--no-jobs"] * (not jobs),
        ]
        process = subprocess.Popen(arguments, env=environment(**settings), cwd=ROOT, stdout=log, stderr=log)
        try:
            server = Server(process, log)
            with closing(server.client):
                yield server
        finally:
            process.terminate()
            try:
                process.wait(40)
            finally:
                process.kill()


@contextmanager
def unit_of(server, database_url):
    """Drives a server that was started with MASTER_KEY on this database."""
    with closing(Database(database_url)) as database:
        yield Unit(server.client, Service(database, MasterKey(MASTER_KEY)))
