"""Tells a slow answer from one that will never come, so that no request hangs on a silent database.

A frozen server still acknowledges packets, and a statement may rightly wait long for a lock. So neither TCP's
timers nor a deadline will do: a connection that hears nothing asks the server about itself over a new one.
"""

import socket
import threading
from contextlib import closing, suppress
from time import monotonic
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.errors import ConnectionTimeout

Result = TypeVar("Result")
Watched = TypeVar("Watched", bound="WatchedConnection")
SILENT_SECONDS = 1  # before the server is asked, and between askings
LOST_SECONDS = 4  # before a server that is not working on a statement is taken never to have got it
_ASKING_SECONDS = 0.5  # how long other requests wait to hear that the server is back
_JUST_USED_SECONDS = 0.05
_WORKING = """SELECT pid FROM pg_stat_activity
    WHERE state NOT LIKE 'idle%' OR state_change > clock_timestamp() - interval '2 seconds'"""


class WatchedConnection(psycopg.Connection):
    watch: "Watch | None" = None  # the watch's own connection has none, and just gives up
    backend: int | None = None
    opened_at = used_at = 0.0
    _new = True

    def wait(self, gen: PQGen[Result], *arguments: Any, **options: Any) -> Result:
        self.used_at = monotonic()
        try:
            return super().wait(self._watched(gen), *arguments, **options)
        except psycopg.OperationalError:
            if self.closed and self.watch:
                self.watch.doubt()
            raise

    def abandon(self) -> None:
        if self.broken and self.watch:
            self.watch.doubt()
        self.close()

    def _watched(self, steps: PQGen[Result]) -> PQGen[Result]:
        """The driver resumes `steps` ten times a second, with nothing ready if it heard nothing."""
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    self.used_at = monotonic()
                elif self._is_lost():
                    self._cut()
                wanted = steps.send(ready)
        except StopIteration as end:
            result: Result = end.value
            return result

    def _is_lost(self) -> bool:
        if self.watch is None:
            return monotonic() - self.used_at > LOST_SECONDS
        return monotonic() - self.used_at > SILENT_SECONDS and self.watch.has_lost(self)

    def _cut(self) -> None:
        """The driver then fails as it does on any broken connection."""
        with suppress(OSError), socket.socket(fileno=socket.dup(self.fileno())) as same:
            same.shutdown(socket.SHUT_RDWR)

    def is_stale(self) -> bool:
        """Without a round trip. A new one is always tried, since the pool gives up on a second stale one."""
        if self._new:
            self._new = False
            return False
        if self.watch and self.opened_at < self.watch.doubted_at:
            return True
        try:
            if monotonic() - self.used_at > _JUST_USED_SECONDS:
                self.pgconn.consume_input()  # a server's last words,
                self.pgconn.consume_input()  # and then the end of the stream
        except psycopg.OperationalError:
            return True
        return False


class Watch:
    """What one process knows of its database server."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self._parameters = parameters
        self._asking = threading.Lock()
        self._silent = False
        self._working: set[int] | None = None
        self._asked_at = self._heard_at = self._silent_at = self.doubted_at = 0.0

    def connect(self, kind: type[Watched]) -> Watched:
        self._require_answering()
        try:
            connection = kind.connect(**self._parameters)
        except ConnectionTimeout:
            self._note_silence()
            raise
        connection.watch, connection.opened_at = self, monotonic()
        return connection

    def doubt(self) -> None:
        """What broke one connection has probably broken the others: none opened before now is used again."""
        self.doubted_at = monotonic()

    def has_lost(self, connection: WatchedConnection) -> bool:
        if not self._silent and monotonic() - self._heard_at > SILENT_SECONDS:
            self._ask(wait=0)
        if self._silent:
            return True
        working, long_after = self._working, self._heard_at > connection.used_at + LOST_SECONDS
        return long_after and working is not None and connection.backend not in working

    def _require_answering(self) -> None:
        """While the server is silent, one request at a time tries it and the others are refused at once."""
        if self._silent and monotonic() - self._silent_at > SILENT_SECONDS:
            self._ask(wait=max(0, self._asked_at + _ASKING_SECONDS - monotonic()))
        if self._silent:
            raise psycopg.OperationalError("the server does not answer")

    def _ask(self, wait: float) -> None:
        if self._asking.acquire(blocking=False):
            try:
                self._survey()
            finally:
                self._asking.release()
        elif self._asking.acquire(timeout=wait):
            self._asking.release()

    def _survey(self) -> None:
        self._asked_at = monotonic()
        try:
            with closing(WatchedConnection.connect(**self._parameters)) as connection:
                self._working = {backend for (backend,) in connection.execute(_WORKING)}
        except ConnectionTimeout:
            self._note_silence()
            return
        except psycopg.Error:
            self._working = None  # a refusal, such as "too many connections", says nothing of the others
        self._silent, self._heard_at = False, self._asked_at

    def _note_silence(self) -> None:
        self._silent, self._silent_at = True, monotonic()
        self.doubt()
