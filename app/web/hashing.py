"""Runs the pages that hash a password, which takes 64 MB and a core, on two threads of their own.

A burst of sign-ins waits here, and holds none of the threads and connections that enrollment needs.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from threading import BoundedSemaphore
from time import monotonic

from fastapi import Response

from app.common.errors import Overloaded

MAX_WAITING = 100
# Longer than the work, so that a reply's time does not tell whether an address has an account.
EVEN_SECONDS = 0.5


class Lane:
    def __init__(self, name: str) -> None:
        self._thread, self._places = ThreadPoolExecutor(1, name), BoundedSemaphore(MAX_WAITING)

    async def run(self, page: Callable[[], Response]) -> Response:
        if not self._places.acquire(blocking=False):
            raise Overloaded("too many sign-ins are waiting")
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, copy_context().run, page)
        finally:
            self._places.release()


# A flood from strangers cannot fill the lane of those who have a session, a link or a browser that we know.
STRANGERS, KNOWN = Lane("strangers"), Lane("known")


async def even_out(started: float) -> None:
    await asyncio.sleep(started + EVEN_SECONDS - monotonic())
