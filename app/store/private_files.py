"""Files that hold secrets: for their owner alone, and on disk whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def written_whole(path: Path, replace: bool) -> Iterator[BinaryIO]:
    """Without `replace`, FileExistsError even for a file that appears meanwhile."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace or not _linked(partial, path):
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)


def _linked(partial: Path, path: Path) -> bool:
    """False on a file system without hard links."""
    try:
        os.link(partial, path)
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(f"{path} exists already.") from None
        return False
    return True
