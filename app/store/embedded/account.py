"""The account that PostgreSQL runs as: our own, or an unprivileged one when we are root."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
