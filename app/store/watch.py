"""Tells a slow answer from one that will never come, so that no request hangs on a silent database.

A frozen server still acknowledges packets, and a statement may rightly wait long for a lock. So neither TCP's
timers nor a deadline will do: when a connection hears nothing, a thread asks the server about it over a new one.
"""

import logging
import selectors
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from time import monotonic, sleep
from typing import Any
from weakref import WeakSet

import psycopg
from psycopg.errors import ConnectionTimeout

from app.store.session_settings import SessionSettings, TransactionKind

log = logging.getLogger("urnwise")
SILENT_SECONDS = 1  # before the server is asked, and between askings
LOST_SECONDS = 4  # before a server that is not working on a statement is taken never to have got it
_ASKING_SECONDS = 0.5  # how long other requests wait to hear that the server is back
_ROUND_SECONDS = 0.1
_JUST_USED_SECONDS = 0.05
# Under another role than the one that logged in, PostgreSQL would hide what our own sessions do.
_WORKING = """SET LOCAL ROLE NONE; SELECT pid, wait_event = 'SyncRep' FROM pg_stat_activity
    WHERE state NOT LIKE 'idle%' OR state_change > clock_timestamp() - interval '2 seconds'"""


class WatchedConnection(psycopg.Connection):
    watch: "Watch"
    settings: SessionSettings
    opened_at: float
    backend: int | None = None  # of the transaction under way: a pooler may give each one another
    waiting_since: float | None = None
    _used_at = 0.0
    _new = True

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self.waiting_since = self._used_at = monotonic()
        try:
            yield
            self.watch.answered_at = monotonic()
        except psycopg.OperationalError:
            if self.closed:
                self.watch.doubt()
            raise
        finally:
            self.waiting_since = None

    def begin(self, kind: TransactionKind) -> None:
        """BEGIN and the transaction's settings, in one round trip."""
        self.backend = None
        with self.execute(self.settings.begin[kind]) as cursor:
            while cursor.nextset():
                pass
            self.backend = cursor.fetchall()[0][0]
        # A pooler makes up the pid that it announces, and its next session has nothing prepared.
        self.prepare_threshold = 5 if self.backend == self.info.backend_pid else None

    def commit(self) -> None:
        with self.waiting():
            super().commit()

    def rollback(self) -> None:
        if not self.closed:  # or its error would hide the first one
            with self.waiting():
                super().rollback()

    def is_stale(self) -> bool:
        """Without a round trip. A new one is always tried, since the pool gives up on a second stale one."""
        if self._new:
            self._new = False
            return False
        if self.closed or self.opened_at < self.watch.doubted_at:
            return True
        if monotonic() - self._used_at < _JUST_USED_SECONDS:
            return False
        with selectors.DefaultSelector() as selector:  # a server speaks unasked when it hangs up
            selector.register(self.fileno(), selectors.EVENT_READ)
            return bool(selector.select(0))


class WatchedCursor(psycopg.Cursor[Any]):
    connection: WatchedConnection

    def execute(self, *arguments: Any, prepare: bool | None = None, **options: Any) -> Any:
        """Prepares only if asked: one plan does not suit every page and filter of a list."""
        with self.connection.waiting():
            return super().execute(*arguments, prepare=bool(prepare), **options)

    def executemany(self, *arguments: Any, **options: Any) -> None:
        with self.connection.waiting():
            super().executemany(*arguments, **options)

    @contextmanager
    def copy(self, *arguments: Any, **options: Any) -> Iterator[psycopg.Copy]:
        with self.connection.waiting(), super().copy(*arguments, **options) as copy:
            yield copy

    def note_progress(self) -> None:
        """A long copy is not silence."""
        self.connection.waiting_since = monotonic()


def _cut(connection: psycopg.Connection) -> None:
    """The driver then fails as it does on any broken connection."""
    with suppress(OSError, psycopg.Error), socket.socket(fileno=socket.dup(connection.fileno())) as same:
        if not connection.closed:  # or the number may be another socket's by now
            same.shutdown(socket.SHUT_RDWR)


class Watch:
    """What one process knows of its database server."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self._parameters: dict[str, Any] = {**parameters, "autocommit": True, "prepare_threshold": None}
        self._asking, self._listing = threading.Lock(), threading.Lock()
        self._connections: WeakSet[WatchedConnection] = WeakSet()
        self._silent = self._patrolling = False
        self._working: dict[int, bool] | None = None  # by backend: whether it waits for a standby
        self._told_of_standby = False
        self._asked_at = self._heard_at = self._silent_at = self.doubted_at = self.answered_at = 0.0

    def connect(self) -> WatchedConnection:
        self._require_answering()
        try:
            connection = WatchedConnection.connect(**self._parameters, cursor_factory=WatchedCursor)
        except ConnectionTimeout:
            self._note_silence()
            raise
        connection.watch, connection.opened_at = self, monotonic()
        with self._listing:
            self._connections.add(connection)
            if not self._patrolling:
                threading.Thread(target=self._patrol, name="database-watch", daemon=True).start()
                self._patrolling = True
        return connection

    def doubt(self) -> None:
        """What broke one connection has probably broken the others: none opened before now is used again."""
        self.doubted_at = monotonic()

    def awaits_standby(self) -> bool:
        working = self._working or {}
        with self._listing:
            waits = [(connection.backend, connection.waiting_since) for connection in self._connections]
        return any(
            backend and since and since + SILENT_SECONDS < self._heard_at and working.get(backend)
            for backend, since in waits
        )

    def _patrol(self) -> None:
        while connections := self._open_connections():
            for connection in filter(self._has_lost, connections):
                _cut(connection)
            if (awaits := self.awaits_standby()) and not self._told_of_standby:
                log.warning(
                    "PostgreSQL is waiting for a synchronous standby. No change can finish until it answers"
                )
            self._told_of_standby = awaits
            sleep(_ROUND_SECONDS)

    def _open_connections(self) -> list[WatchedConnection]:
        with self._listing:
            found = [connection for connection in self._connections if not connection.closed]
            self._patrolling = bool(found)
            return found

    def _has_lost(self, connection: WatchedConnection) -> bool:
        since = connection.waiting_since
        if since is None or monotonic() - since < SILENT_SECONDS:
            return False
        if not self._silent and monotonic() - self._heard_at > SILENT_SECONDS:
            self._ask(wait=0)
        working, long_after = self._working, self._heard_at > since + LOST_SECONDS
        forgotten = long_after and working is not None and connection.backend not in working
        return (self._silent or forgotten) and connection.waiting_since == since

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
            self._working = self._read_activity()
        except ConnectionTimeout:
            self._note_silence()
            return
        except psycopg.Error:
            self._working = None  # a refusal, such as "too many connections", says nothing of the others
        self._silent, self._heard_at = False, self._asked_at

    def _read_activity(self) -> dict[int, bool]:
        with closing(psycopg.connect(**self._parameters)) as connection:
            deadline = monotonic() + LOST_SECONDS
            giving_up = threading.Timer(LOST_SECONDS, _cut, [connection])
            giving_up.start()
            try:
                cursor = connection.execute(_WORKING)
                cursor.nextset()
                return dict(cursor.fetchall())
            except psycopg.OperationalError:
                # A pooler accepts connections for a server that is frozen. But if it passed on other
                # answers meanwhile, it only had no session to spare.
                if monotonic() >= deadline and self.answered_at < self._asked_at:
                    raise ConnectionTimeout from None
                raise
            finally:
                giving_up.cancel()

    def _note_silence(self) -> None:
        self._silent, self._silent_at = True, monotonic()
        self.doubt()
