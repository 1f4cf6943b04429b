"""Where the data and the socket live."""

import os
import re
import secrets
import stat
import sys
from pathlib import Path

from app.common.errors import UrnwiseError
from app.store.embedded.account import WORKING_FOLDER, Account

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
