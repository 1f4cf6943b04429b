"""Connections and transactions, and the one place where a database fault becomes a typed error."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from typing import Any, cast

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import JSON, ClauseElement, Connection, create_engine, event, exc, func, select, text
from sqlalchemy.dialects.postgresql.psycopg import dialect
from sqlalchemy.sql.compiler import SQLCompiler

from app.common.errors import Busy, Overloaded, Unavailable, UrnwiseError
from app.store.watch import Watch, WatchedConnection

POOL_SIZE = 10
_DIALECT = dialect()  # type: ignore[no-untyped-call]
# A server that vanishes without closing its connections must not hang requests for minutes.
_CONNECTION_DEFAULTS = {
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "application_name": "urnwise",
}
# Each transaction makes its own settings, since a pooler may run the next one in another session.
# The keepalives and the idle limit free the locks of an instance that froze or vanished.
_BEGIN = """BEGIN ISOLATION LEVEL {mode}; SELECT pg_backend_pid(), set_config('TimeZone', 'UTC', true),
    set_config('tcp_keepalives_idle', '10', true), set_config('tcp_keepalives_interval', '2', true),
    set_config('lock_timeout', '{lock}', true), set_config('idle_in_transaction_session_timeout', {idle}, true)"""
_OWN_LIMIT_OR_30S = "coalesce(nullif(current_setting('idle_in_transaction_session_timeout'), '0'), '30s')"
# Serial enrollment relies on reading a row as it is once its lock is granted.
_ORDINARY = _BEGIN.format(mode="READ COMMITTED", lock="10s", idle=_OWN_LIMIT_OR_30S)
_PATIENT = _BEGIN.format(mode="READ COMMITTED", lock="0", idle="'0'")
_SNAPSHOT = _BEGIN.format(mode="REPEATABLE READ READ ONLY", lock="10s", idle="'0'")
_READ_ONLY = "25006"
_TRY_AGAIN = "The database is not available. Send the same request again shortly: repeating it is safe."
_FOREIGN_EVENTS = (
    "The trial's log holds events that the service did not write. An auditor's verification will name them."
)
_LOCK_TIMEOUT = "55P03"
# SQLSTATE prefixes that say the server cannot serve now, not that the request or the code is wrong.
_AWAY = ("08", _READ_ONLY, "25P03", "28", "3D", "40", "42501", "53", "55", "57", "58")


class Lock(IntEnum):
    """Advisory locks, for what has no row of its own to lock."""

    SCHEMA = 0x75726E01
    SERVICE_LOG = 0x75726E02
    MASTER_KEY = 0x75726E03


def hold(connection: Connection, lock: Lock) -> None:
    """Until the transaction ends."""
    connection.execute(select(func.pg_advisory_xact_lock(int(lock))))


class Prepared:
    """A statement that every enrollment runs. Core writes its SQL once, and psycopg's own cursor runs it.

    The server keeps its plan, unless there is a pooler. Core's execution would cost more than the query does.
    """

    def __init__(self, statement: ClauseElement, columns: Sequence[str] | None = None) -> None:
        """`columns` are those that an UPDATE sets."""
        compiled = cast(SQLCompiler, statement.compile(dialect=_DIALECT, column_keys=columns))
        self._sql = str(compiled)
        self._documents = [name for name, bind in compiled.binds.items() if isinstance(bind.type, JSON)]

    def run(self, connection: Connection, values: dict[str, Any]) -> tuple[Any, ...] | None:
        """The first row, if there is one."""
        documents = {name: json.dumps(values[name]) for name in self._documents if values[name] is not None}
        with _driver(connection).execute(self._sql, values | documents, prepare=True, binary=True) as cursor:
            return None if cursor.rownumber is None else cursor.fetchone()


def _driver(connection: Connection) -> WatchedConnection:
    return cast(WatchedConnection, connection.connection.driver_connection)


class Database:
    def __init__(self, url: str) -> None:
        self.url = re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", url)
        try:
            given = conninfo_to_dict(self.url)
        except psycopg.Error:
            raise UrnwiseError(
                "URNWISE_DATABASE_URL is not a PostgreSQL address. Write it as postgresql://user:password@host/name."
            ) from None
        self._watch = Watch({**_CONNECTION_DEFAULTS, **given, "client_encoding": "UTF8"})
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=self._watch.connect,
            pool_size=POOL_SIZE,
            max_overflow=0,
            pool_timeout=10,
            pool_use_lifo=True,
            hide_parameters=True,
        )
        event.listen(self._engine, "checkout", _replace_if_stale)

    def transaction(self, patient: bool = False) -> AbstractContextManager[Connection]:
        """Commits on leaving, so that an answer given afterwards is durable. `patient` waits out any lock."""
        return self._transaction(_PATIENT if patient else _ORDINARY)

    def snapshot(self) -> AbstractContextManager[Connection]:
        """Several reads that must agree with each other."""
        return self._transaction(_SNAPSHOT)

    @contextmanager
    def single(self) -> Iterator[Connection]:
        """For one statement that reads and relies on no setting, which then needs no BEGIN and COMMIT."""
        with self._typed_faults(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        with self._typed_faults(), self._engine.begin() as connection:
            _driver(connection).begin(begin)
            yield connection

    def ping(self) -> None:
        """A database that takes no writes can enroll nobody, so it does not count as available."""
        with self.transaction() as connection:
            read_only = connection.scalar(text("SHOW transaction_read_only")) == "on"
        if read_only:
            self._watch.doubt()
            raise Unavailable(_TRY_AGAIN, "the database is read-only")

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _typed_faults(self) -> Iterator[None]:
        try:
            yield
        except exc.TimeoutError:
            raise Overloaded("no pooled connection came free") from None
        except (exc.DBAPIError, psycopg.Error) as error:
            cause = error.orig if isinstance(error, exc.DBAPIError) else error
            code = getattr(cause, "sqlstate", None)
            if code == _LOCK_TIMEOUT:
                raise Busy from None
            if isinstance(cause, psycopg.IntegrityError) and cause.diag.table_name == "events":
                raise Unavailable(_FOREIGN_EVENTS) from None
            if code == _READ_ONLY:
                self._watch.doubt()  # a session can stay read-only after its database is mended or replaced
            broken = isinstance(cause, psycopg.OperationalError | psycopg.InterfaceError)
            if code.startswith(_AWAY) if code else broken:
                raise Unavailable(_TRY_AGAIN, str(cause).strip().partition("\n")[0]) from None
            raise


def _replace_if_stale(connection: WatchedConnection, *_: object) -> None:
    if connection.is_stale():
        raise exc.DisconnectionError


_RISKS = {
    "fsync": "a power cut could lose assignments that were given out. Turn it on",
    "synchronous_commit": "a crash could lose assignments that were given out. Turn it on for the server, "
    "the database and the role",
    "full_page_writes": "a power cut could corrupt the data. Turn it on or, if the storage never writes part "
    "of a page (ZFS, for one), set URNWISE_ATOMIC_PAGE_WRITES=true",
}


def require_durable(database: Database, atomic_page_writes: bool = False) -> None:
    """Refuses a server that could forget an assignment, whichever level of its settings allows that."""
    with database.transaction() as connection:
        off = [name for name in _RISKS if connection.scalar(select(func.current_setting(name))) == "off"]
    needed = [name for name in off if not (atomic_page_writes and name == "full_page_writes")]
    if needed:
        raise UrnwiseError(" ".join(f"PostgreSQL has {name} off, so {_RISKS[name]}." for name in needed))
