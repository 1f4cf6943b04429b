"""Connections and transactions, and the one place where a database fault becomes a typed error."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from time import monotonic
from typing import Any, cast

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import JSON, ClauseElement, Connection, create_engine, event, exc, func, select, text
from sqlalchemy.dialects.postgresql.psycopg import dialect
from sqlalchemy.sql.compiler import SQLCompiler

from app.common.errors import Busy, Overloaded, Unavailable, UrnwiseError
from app.store.session_settings import SessionSettings, TransactionKind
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
_READ_ONLY = "25006"
_TRY_AGAIN = "The database is not available. Send the same request again shortly: repeating it is safe."
_FOREIGN_EVENTS = (
    "The trial's log holds events that the service did not write. An auditor's verification will name them."
)
_LOCK_TIMEOUT = "55P03"
_DISK_FULL = "53100"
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
            creator=self._connect,
            pool_size=POOL_SIZE,
            max_overflow=0,
            pool_timeout=10,
            pool_use_lifo=True,
            hide_parameters=True,
        )
        event.listen(self._engine, "checkout", _replace_if_stale)
        self.disk_full_at = -math.inf

    def _connect(self) -> WatchedConnection:
        connection = self._watch.connect()
        try:
            connection.settings = SessionSettings.of(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def transaction(self, patient: bool = False) -> AbstractContextManager[Connection]:
        """Commits on leaving, so that an answer given afterwards is durable. `patient` waits out any lock."""
        return self._transaction(TransactionKind.PATIENT if patient else TransactionKind.ORDINARY)

    def snapshot(self) -> AbstractContextManager[Connection]:
        """Several reads that must agree with each other."""
        return self._transaction(TransactionKind.SNAPSHOT)

    @contextmanager
    def single(self) -> Iterator[Connection]:
        """For one Prepared statement that reads. Its binary values rely on no setting, so it needs no BEGIN."""
        with self._typed_faults(), self._engine.connect() as connection:
            if _driver(connection).settings.finds_tables:
                yield connection
                return
        with self.transaction() as connection:
            yield connection

    @contextmanager
    def _transaction(self, kind: TransactionKind) -> Iterator[Connection]:
        with self._typed_faults(), self._engine.begin() as connection:
            _driver(connection).begin(kind)
            yield connection

    def is_read_only(self, connection: Connection) -> bool:
        if read_only := bool(connection.scalar(text("SHOW transaction_read_only")) == "on"):
            self._watch.doubt()
        return read_only

    def awaits_standby(self) -> bool:
        """Whether a commit of this process has been waiting for a synchronous standby for over a second."""
        return self._watch.awaits_standby()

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
            if code == _DISK_FULL:
                self.disk_full_at = monotonic()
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


def _configured(connection: Connection, name: str) -> str:
    """As it is outside our transactions."""
    return str(
        connection.scalar(text("SELECT reset_val FROM pg_settings WHERE name = :name"), {"name": name})
    )


def require_durable(database: Database, atomic_page_writes: bool = False) -> None:
    """Refuses a server that could not store an assignment, or could forget one."""
    with database.transaction() as connection:
        if connection.scalar(select(func.pg_is_in_recovery())):
            raise UrnwiseError(
                "This PostgreSQL server is a standby, so it is read-only. Name the primary in URNWISE_DATABASE_URL."
            )
        if database.is_read_only(connection):
            raise UrnwiseError(
                "PostgreSQL has default_transaction_read_only on, so nobody could be enrolled. Turn it off for "
                "the server, the database and the role."
            )
        off = [name for name in _RISKS if _configured(connection, name) == "off"]
    needed = [name for name in off if not (atomic_page_writes and name == "full_page_writes")]
    if needed:
        raise UrnwiseError(" ".join(f"PostgreSQL has {name} off, so {_RISKS[name]}." for name in needed))


_DOUBTFUL = {
    ("synchronous_commit", "local"): "an assignment is given out before any standby has it, and a failover "
    "could lose it. Set it to on",
    (
        "session_replication_role",
        "replica",
    ): "the triggers that protect the audit log do not run. Set it to origin",
}


def setting_warnings(database: Database) -> list[str]:
    with database.transaction() as connection:
        return [
            f"PostgreSQL has {name} = {value}, so {risk}."
            for (name, value), risk in _DOUBTFUL.items()
            if _configured(connection, name) == value
        ]
