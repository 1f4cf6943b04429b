"""The server's folders and lock files, and its account: our own, or an unprivileged one when we are root."""

import os
import re
import secrets
import stat
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from app.common.errors import UrnwiseError

WORKING_FOLDER = Path("/proc/self/cwd")


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int

    @classmethod
    def for_cluster(cls, cluster: Path) -> "Account":
        if os.geteuid() != 0:
            return cls(os.geteuid(), os.getegid())
        if not cluster.exists():
            return cls._nobody()
        status = cluster.stat()
        if status.st_uid == 0:
            raise UrnwiseError(f"PostgreSQL refuses files owned by root. Run: chown -R nobody: '{cluster}'")
        return cls(status.st_uid, status.st_gid or cls._nobody().gid)

    @classmethod
    def _nobody(cls) -> "Account":
        import pwd  # Windows lacks it.

        try:
            entry = pwd.getpwnam("nobody")
        except KeyError:
            raise UrnwiseError(
                "PostgreSQL refuses to run as root and there is no user 'nobody'. Run as an ordinary user."
            ) from None
        return cls(entry.pw_uid, entry.pw_gid)

    @property
    def is_ours(self) -> bool:
        return self.uid == os.geteuid()

    def process_options(self, folder: Path) -> dict[str, Any]:
        """Options for `subprocess`. A session of its own keeps Ctrl-C away; our environment holds secrets."""
        options = {"cwd": folder, "env": {"PATH": os.defpath, "TZ": "UTC"}, "start_new_session": True}
        return (
            options if self.is_ours else {**options, "user": self.uid, "group": self.gid, "extra_groups": []}
        )

    def may(self, test: str, path: Path, folder: Path = Path("/")) -> bool:
        """Whether `test` (-x, -w) passes for this account, working in `folder`."""
        return subprocess.run(["test", test, str(path)], **self.process_options(folder)).returncode == 0

    def make_folder(self, folder: Path) -> None:
        folder.mkdir(mode=0o700)
        if not self.is_ours:
            os.chown(folder, self.uid, self.gid, follow_symlinks=False)

    def path_to(self, folder: Path) -> Path:
        """The name by which a process started in `folder` can reach it.

        On Linux a process keeps its working folder when it gives up root, even below a folder that is
        closed to it. That needs no capability or change of permissions, and opens nothing else.
        """
        for path in (WORKING_FOLDER, folder):
            if self.may("-x", path, folder):
                return path
        raise UrnwiseError(
            f"PostgreSQL runs as user {self.uid}, who cannot reach {folder}. "
            "Set URNWISE_DATA_DIR to a folder that this user can reach, or run as an ordinary user."
        )


# A socket's whole path may have 103 bytes, and PostgreSQL gives commas and quotes in it a meaning.
SHORT_AND_PLAIN = re.compile(r"[\w./-]{1,85}", re.ASCII)


def default_data_dir() -> Path:
    if sys.platform != "win32" and os.geteuid() == 0:
        return Path("/var/lib/urnwise")
    data_home = Path(os.environ.get("XDG_DATA_HOME", ""))
    return (data_home if data_home.is_absolute() else Path.home() / ".local" / "share") / "urnwise"


def make_data_dir(data_dir: Path) -> None:
    must_be_passable = os.geteuid() == 0 and not WORKING_FOLDER.exists()
    data_dir.mkdir(mode=0o711 if must_be_passable else 0o700, parents=True, exist_ok=True)


def refuse_open_data_dir(data_dir: Path, account: Account, *, is_new: bool) -> None:
    """Whoever can write to the data folder can replace the master key."""
    status = data_dir.stat()
    if is_new and not account.is_ours and status.st_uid == account.uid:
        raise UrnwiseError(f"PostgreSQL's user must not own the data folder. Run: chown root: '{data_dir}'")
    if status.st_mode & stat.S_IWOTH or (status.st_mode & stat.S_IWGRP and _is_lent_to(status, account)):
        raise UrnwiseError(f"Other users can write to the data folder. Run: chmod go-w '{data_dir}'")


def _is_lent_to(status: os.stat_result, account: Account) -> bool:
    return not account.is_ours and status.st_gid == account.gid and status.st_uid != account.uid


def choose_socket_folder(data_dir: Path, account: Account) -> Path:
    """Beside the data if possible: /tmp gets cleaned, and a service may have a /tmp of its own."""
    beside = data_dir / "socket"
    if SHORT_AND_PLAIN.fullmatch(str(beside)) and account.may("-x", data_dir):
        return beside
    return Path("/tmp") / f"urnwise-{secrets.token_hex(8)}"


def make_socket_folder(folder: Path, account: Account) -> None:
    """Whoever can enter this folder can connect, so it must be the account's alone."""
    try:
        account.make_folder(folder)
    except FileExistsError:
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != account.uid or status.st_mode & 0o077:
            raise UrnwiseError(f"The socket folder {folder} is not private. Remove it.") from None


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def open_private(path: Path) -> BinaryIO:
    return open(path, "ab", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW, 0o600))


def hold_lock(path: Path, *, shared: bool = False, wait: bool = True) -> BinaryIO:
    """Lock a file until the result is closed, here and in every process that inherited it. It never goes stale."""
    import fcntl  # Windows lacks it, and must still be able to import this package.

    file = open_private(path)
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
    except BaseException:
        file.close()
        raise
    return file


def is_locked(path: Path) -> bool:
    try:
        hold_lock(path, wait=False).close()
    except BlockingIOError:
        return True
    return False
