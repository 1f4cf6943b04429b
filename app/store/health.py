"""Whether a site could enroll now, and if not, why."""

import threading
from concurrent.futures import Future, wait
from time import monotonic

from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from app.common.errors import Busy, Overloaded, Unavailable
from app.store.master_key import stored_check
from app.store.roles import holds_rights
from app.store.storage import Storage

_PATIENCE_SECONDS = 7
_DISK_FULL_SECONDS = 30  # nothing short of a write shows that there is room again
# The locks that an enrollment takes on whole tables.
_LOCK_TABLES = """SET LOCAL lock_timeout = '3s';
    LOCK tokens IN ACCESS SHARE MODE; LOCK trials, participants, events IN ROW EXCLUSIVE MODE"""
# A row's lock is a write that changes nothing and blocks nobody. Its commit waits for the standby as any other.
_REACH_STANDBY = """SELECT FROM master_key_check WHERE current_setting('synchronous_standby_names') <> ''
    FOR KEY SHARE"""


class _Unhealthy(Unavailable):
    """Anyone may read the reason, so it names no host or role."""

    def __init__(self, reason: str, cause: str = "") -> None:
        super().__init__(f"Sites cannot enroll: {reason}.", cause or reason)


class HealthCheck:
    """One probe at a time, in its own thread, since a commit that waits for a standby must not be cancelled."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._starting = threading.Lock()
        self._probe: Future[None] | None = None

    def require(self) -> None:
        """Raises Unavailable with the reason."""
        database, deadline = self._storage.database, monotonic() + _PATIENCE_SECONDS
        if monotonic() - database.disk_full_at < _DISK_FULL_SECONDS:
            raise _Unhealthy("the database's disk is full")
        probe = self._current_probe()
        while not wait([probe], 0.1).done:
            if database.awaits_standby():
                raise _Unhealthy("the database is waiting for a synchronous standby that does not answer")
            if monotonic() > deadline:
                raise _Unhealthy(f"the database did not finish a transaction in {_PATIENCE_SECONDS} seconds")
        if error := probe.exception():
            raise _explained(error)

    def _current_probe(self) -> Future[None]:
        with self._starting:
            if self._probe is None or self._probe.done():
                self._probe = Future()
                threading.Thread(target=self._run, args=[self._probe], name="health", daemon=True).start()
            return self._probe

    def _run(self, probe: Future[None]) -> None:
        try:
            self._check()
        except Exception as error:
            probe.set_exception(error)
        else:
            probe.set_result(None)

    def _check(self) -> None:
        database = self._storage.database
        with database.transaction() as connection:
            if database.is_read_only(connection):
                raise _Unhealthy("the database is read-only")
            if not holds_rights(connection):
                raise _Unhealthy("the service's database role lacks rights that it needs")
            connection.execute(text(_LOCK_TABLES))
            if not self._storage.master_key.opens(stored_check(connection) or b""):
                raise _Unhealthy("the master key was changed, and this instance does not have the new one")
            connection.execute(text(_REACH_STANDBY))


def _explained(error: BaseException) -> BaseException:
    match error:
        case _Unhealthy():
            return error
        case Busy():
            return _Unhealthy("another session has locked the database's tables")
        case Overloaded():
            return _Unhealthy("all of the service's database connections are in use")
        case Unavailable():
            return _Unhealthy("the database does not answer, or refuses the service", error.operator_detail)
        case DBAPIError():
            return _Unhealthy("the database's tables are missing or damaged", type(error.orig).__name__)
    return error
