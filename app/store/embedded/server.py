"""Sharing one embedded server among all the Urnwise processes that use a data folder."""

import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from psycopg import pq

from app.common.errors import UrnwiseError
from app.store.embedded import binaries
from app.store.embedded.cluster import NAME, SETTINGS, Cluster
from app.store.embedded.files import (
    choose_socket_folder,
    hold_lock,
    is_locked,
    make_data_dir,
    open_private,
    refuse_open_data_dir,
)

PATIENCE_SECONDS = 120
_SSL_REQUEST = bytes.fromhex("0000000804d2162f")  # any running server answers it with one byte


class EmbeddedServer:
    """Entering starts or joins the server at `url`. The last user to leave stops it."""

    url: str

    def __init__(self, data_dir: Path) -> None:
        self.data_dir = data_dir.expanduser().resolve()
        self._cluster = Cluster(self.data_dir)
        self._users_lock = self.data_dir / "users.lock"
        self._membership: BinaryIO | None = None

    def __enter__(self) -> Self:
        if sys.platform == "win32":
            raise UrnwiseError(
                "The embedded PostgreSQL does not run on Windows. "
                "Use docker-compose.yml, or set URNWISE_DATABASE_URL to your own PostgreSQL."
            )
        try:
            self._join()
        except BaseException:
            with suppress(UrnwiseError):
                self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._membership is None:
            return
        with self._membership, self._control():
            self._membership.close()
            self._membership = None
            if not is_locked(self._users_lock):
                self._stop()

    def ensure_running(self) -> None:
        """Restart a server that has died, at the same URL. After leaving, this does nothing."""
        if self._membership is None or self._ping() == pq.Ping.OK:
            return
        with self._control():
            if self._membership is not None:
                self._bring_up()

    def tool(self, name: str) -> Path:
        """A client program, such as pg_dump, of the server's own version."""
        path = binaries.installed(self._cluster.major) / name
        if not path.is_file():
            raise UrnwiseError(f"The embedded PostgreSQL has no program {name!r}.")
        return path

    @contextmanager
    def _control(self) -> Iterator[None]:
        """One process at a time joins, starts or stops."""
        try:
            make_data_dir(self.data_dir)
            with hold_lock(self.data_dir / "control.lock"):
                yield
        except OSError as error:
            raise UrnwiseError(
                f"Cannot run PostgreSQL in {self.data_dir}: {error}. "
                "Set URNWISE_DATA_DIR to a folder of your own on a local disk."
            ) from error

    def _join(self) -> None:
        with self._control():
            is_new = not self._cluster.folder.exists()
            refuse_open_data_dir(self.data_dir, self._cluster.account, is_new=is_new)
            self._socket_folder = self._agree_on_socket_folder()
            # The empty hostaddr keeps a PGHOSTADDR in the environment from leading to another server.
            address = f"host={self._socket_folder}&hostaddr=&port={SETTINGS['port']}"
            self.url = f"postgresql://{NAME}@/{NAME}?{address}"
            self._membership = hold_lock(self._users_lock, shared=True)
            self._bring_up()

    def _agree_on_socket_folder(self) -> Path:
        record = self.data_dir / "socket.path"
        if record.exists() and (self._cluster.is_alive() or is_locked(self._users_lock)):
            return Path(record.read_text())
        folder = choose_socket_folder(self.data_dir, self._cluster.account)
        with open_private(record) as file:
            file.truncate(0)
            file.write(bytes(folder))
        return folder

    def _is_silent(self) -> bool:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(5)
            try:
                connection.connect(str(self._socket_folder / f".s.PGSQL.{SETTINGS['port']}"))
                connection.sendall(_SSL_REQUEST)
                connection.recv(1)
            except OSError as error:
                return isinstance(error, TimeoutError)
        return False

    def _ping(self) -> int:
        # The driver's ping stops every thread while it waits, so it must not meet a frozen server.
        if self._is_silent():
            return pq.Ping.NO_RESPONSE
        # Options from the environment are meant for other servers.
        options = "connect_timeout=5&gssencmode=disable&hostaddr="
        return pq.PGconn.ping(f"{self.url}&{options}".encode())

    def _bring_up(self) -> None:
        """A server that is alive but not ready is starting, recovering or dying: wait to see which."""
        started = False
        for _ in self._polls(f"does not answer in {self._socket_folder}"):
            if self._cluster.is_alive():
                if self._ping() == pq.Ping.OK:
                    return
            elif started:
                raise self._cluster.failure("did not start")
            else:
                self._cluster.start(self._socket_folder)
                started = True

    def _stop(self) -> None:
        asked = False
        for _ in self._polls("did not stop"):
            if not self._cluster.is_alive():
                break
            # Only a server that answers is signalled: a dead one's pid may be another program's by now.
            if not asked and self._ping() in (pq.Ping.OK, pq.Ping.REJECT):
                self._cluster.ask_to_stop()
                asked = True
        with suppress(OSError):
            self._socket_folder.rmdir()

    def _polls(self, failure: str) -> Iterator[None]:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            yield
            time.sleep(0.02)
        raise self._cluster.failure(f"{failure} (waited {PATIENCE_SECONDS} seconds)")
