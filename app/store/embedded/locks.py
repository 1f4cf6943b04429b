"""File locks. The kernel frees them when their holders die, so they never go stale."""

import os
from pathlib import Path
from typing import BinaryIO


def open_private(path: Path) -> BinaryIO:
    return open(path, "ab", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW, 0o600))


def hold(path: Path, *, shared: bool = False, wait: bool = True) -> BinaryIO:
    """Lock a file until the result is closed, here and in every process that inherited it."""
    import fcntl  # Windows lacks it, and must still be able to import this package.

    file = open_private(path)
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
    except BaseException:
        file.close()
        raise
    return file


def is_held(path: Path) -> bool:
    try:
        hold(path, wait=False).close()
    except BlockingIOError:
        return True
    return False
