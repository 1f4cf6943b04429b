"""One PostgreSQL cluster in a data folder: making it, starting it and signalling it."""

import os
import shutil
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.common.errors import UrnwiseError
from app.store.embedded import binaries
from app.store.embedded.files import (
    Account,
    hold_lock,
    is_locked,
    make_socket_folder,
    open_private,
    sync_folder,
)

NAME = "urnwise"
INITDB = ["--username=postgres", "--auth-local=trust", "--auth-host=reject", "--data-checksums"]
LOCALE = ["--encoding=UTF8", "--locale=C"]
# Not a superuser, so that no SQL can read files, such as the master key, or run programs.
FIRST_STATEMENTS = f"""\
CREATE ROLE {NAME} LOGIN CREATEDB IN ROLE pg_signal_backend
CREATE DATABASE {NAME} OWNER {NAME}
"""
SETTINGS = {
    "listen_addresses": "",
    "port": "5432",
    "unix_socket_permissions": "0700",
    "fsync": "on",
    "synchronous_commit": "on",
    "full_page_writes": "on",
    # In files of the data folder: systemd removes a user's POSIX shared memory when they log out.
    "dynamic_shared_memory_type": "mmap",
    # Even an error's first line can quote a value, so only the server's own events are logged.
    "log_min_messages": "log",
    "log_min_error_statement": "panic",
    "log_error_verbosity": "terse",
    "log_statement": "none",
    "log_parameter_max_length": "0",
    "log_checkpoints": "off",
}


class Cluster:
    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / "postgres"
        self.log = data_dir / "postgres.log"
        self._pid_file = self.folder / "postmaster.pid"
        self._life_lock = data_dir / "postgres.lock"

    @property
    def account(self) -> Account:
        return Account.for_cluster(self.folder)

    @property
    def major(self) -> str:
        if not self.folder.exists():
            return binaries.NEWEST
        return (self.folder / "PG_VERSION").read_text(errors="replace").strip()

    def is_alive(self) -> bool:
        """Every process of the cluster inherits one lock. Unlike a pid, it cannot outlive them."""
        return is_locked(self._life_lock)

    def start(self, socket_folder: Path) -> None:
        programs = binaries.runnable(self.major, self.account)
        with hold_lock(self._life_lock) as life:
            if not self.folder.exists():
                self._create(programs, life)
            make_socket_folder(socket_folder, self.account)
            self._launch(programs, socket_folder, life)

    def ask_to_stop(self) -> None:
        if pid := self._recorded_pid():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGINT)

    def failure(self, what: str) -> UrnwiseError:
        lines = self.log.read_text(errors="replace").splitlines()[-5:] if self.log.exists() else []
        return UrnwiseError("\n".join([f"The embedded PostgreSQL {what}. The end of {self.log}:", *lines]))

    def _create(self, programs: Path, life: BinaryIO) -> None:
        """Build beside and rename, so that a killed first start leaves nothing half made."""
        side = self.folder.with_name("postgres.incomplete")
        shutil.rmtree(side, ignore_errors=True)
        self.account.make_folder(side)
        path = self.account.path_to(side)
        self._run([programs / "initdb", "-D", path, *INITDB, *LOCALE], side, life)
        single = ["--single", "-D", str(path), "-c", "exit_on_error=on", "postgres"]
        self._run([programs / "postgres", *single], side, life, FIRST_STATEMENTS)
        side.rename(self.folder)
        sync_folder(self.folder.parent)

    def _run(self, command: list[str | Path], folder: Path, life: BinaryIO, text: str = "") -> None:
        options = self.account.process_options(folder)
        with open_private(self.log) as log:
            options |= {"stdout": subprocess.DEVNULL, "stderr": log, "pass_fds": [life.fileno()]}
            if subprocess.run(command, input=text.encode(), **options).returncode:
                raise self.failure("could not be set up")

    def _launch(self, programs: Path, socket_folder: Path, life: BinaryIO) -> None:
        settings = {**SETTINGS, "unix_socket_directories": str(socket_folder)}
        command = [str(programs / "postgres"), "-D", str(self.account.path_to(self.folder))]
        command += [f"--{name}={value}" for name, value in settings.items()]
        options = self.account.process_options(self.folder)
        options["env"] |= self._disown_stale_pid(socket_folder)
        with open_private(self.log) as log:
            options |= {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(command, pass_fds=[life.fileno()], **options)
        threading.Thread(target=process.wait, name="postgres-reaper", daemon=True).start()

    def _disown_stale_pid(self, socket_folder: Path) -> dict[str, str]:
        """After a crash the recorded pid may be another program's, and PostgreSQL would refuse to start.

        Told to overlook that pid, it still checks the shared memory named in the file, which protects a
        server that someone started by hand. Deleting the file would not.
        """
        (socket_folder / f".s.PGSQL.{SETTINGS['port']}.lock").unlink(missing_ok=True)
        if pid := self._recorded_pid():
            return {"PG_GRANDPARENT_PID": str(pid)}
        self._pid_file.unlink(missing_ok=True)
        return {}

    def _recorded_pid(self) -> int | None:
        try:
            return abs(int(self._pid_file.read_bytes().partition(b"\n")[0]))
        except (FileNotFoundError, ValueError):
            return None
