"""Connections and transactions, and the one place where a database fault becomes a typed error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, create_engine, event, exc, func, select, text

from app.common.errors import Busy, Overloaded, Unavailable, UrnwiseError
from app.store.pipeline import PipelinedConnection
from app.store.watch import Watch, WatchedConnection

POOL_SIZE = 10
# A server that vanishes without closing its connections must not hang requests for minutes.
_CONNECTION_DEFAULTS = {
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "application_name": "urnwise",
}
# The last three free the locks of an instance that froze or vanished. An operator's own idle limit is kept.
_SESSION = """SELECT pg_backend_pid(); SET lock_timeout = '10s'; SET TIME ZONE 'UTC';
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 2;
    SELECT set_config('idle_in_transaction_session_timeout', '30s', false)
    WHERE current_setting('idle_in_transaction_session_timeout') = '0'"""
_MAY_IDLE = "SET LOCAL idle_in_transaction_session_timeout = 0"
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

    def _connect(self) -> psycopg.Connection:
        connection = self._watch.connect(PipelinedConnection)
        connection.prepare_threshold = None
        # Serial enrollment relies on reading a row as it is once its lock is granted.
        connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        (connection.backend,) = connection.execute(_SESSION).fetchall()[0]
        connection.commit()
        return connection

    @contextmanager
    def transaction(self, patient: bool = False) -> Iterator[Connection]:
        """Commits on leaving, so that an answer given afterwards is durable. `patient` waits out any lock."""
        with self._typed_faults(), self._engine.begin() as connection:
            if patient:
                connection.execute(text(f"SET LOCAL lock_timeout = 0; {_MAY_IDLE}"))
            yield connection

    @contextmanager
    def single(self) -> Iterator[Connection]:
        """For one `Statement` that reads, which then needs no BEGIN and COMMIT."""
        with self._typed_faults(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Several reads that must agree with each other."""
        with self.transaction() as connection:
            connection.execute(text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"))
            connection.execute(text(_MAY_IDLE))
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
        except exc.DBAPIError as error:
            code = getattr(error.orig, "sqlstate", None)
            if code == _LOCK_TIMEOUT:
                raise Busy from None
            if isinstance(error.orig, psycopg.IntegrityError) and error.orig.diag.table_name == "events":
                raise Unavailable(_FOREIGN_EVENTS) from None
            if code == _READ_ONLY:
                self._watch.doubt()  # a session can stay read-only after its database is mended or replaced
            if (
                code.startswith(_AWAY)
                if code
                else isinstance(error, exc.OperationalError | exc.InterfaceError)
            ):
                raise Unavailable(_TRY_AGAIN, str(error.orig).strip().partition("\n")[0]) from None
            raise


def _replace_if_stale(connection: WatchedConnection, *_: object) -> None:
    if connection.is_stale():
        raise exc.DisconnectionError
