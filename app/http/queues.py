"""Waiting in the event loop, where it costs neither a thread nor a connection."""

import asyncio
from collections.abc import Hashable

PLACES = 2  # one request can be checked and read while another holds the trial's lock


class _Queue(asyncio.Semaphore):
    members = 0


class Queues:
    """First come, first served. A line exists only while someone is in it."""

    def __init__(self) -> None:
        self._lines: dict[Hashable, _Queue] = {}

    def is_full(self, name: Hashable) -> bool:
        return name in self._lines and self._lines[name].locked()

    async def enter(self, name: Hashable, seconds: float | None) -> None:
        """Raises TimeoutError if no place comes free in time."""
        line = self._lines.get(name) or self._lines.setdefault(name, _Queue(PLACES))
        line.members += 1
        try:
            if line.locked():
                async with asyncio.timeout(seconds):
                    await line.acquire()
            else:
                await line.acquire()
        except BaseException:
            self._forget(name)
            raise

    def leave(self, name: Hashable) -> None:
        self._lines[name].release()
        self._forget(name)

    def _forget(self, name: Hashable) -> None:
        self._lines[name].members -= 1
        if not self._lines[name].members:
            del self._lines[name]
