"""Connections and transactions, and the one place where a database fault becomes a typed error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, create_engine, exc, func, select, text

from app.definition.errors import UrnwiseError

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
_SESSION = "SET lock_timeout = '10s'; SET TIME ZONE 'UTC'"
_LOCK_TIMEOUT = "55P03"
# SQLSTATE prefixes that say the server cannot serve now, not that the request or the code is wrong.
_AWAY = ("08", "25006", "25P03", "28", "3D", "40", "42501", "53", "55", "57", "58")


class Unavailable(UrnwiseError):
    """The database cannot be used now. The same request may be sent again."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.operator_detail = cause  # not for clients: it can name hosts and users


class Busy(Unavailable):
    def __init__(self) -> None:
        super().__init__("The trial is busy with another change. Send the same request again shortly.")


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
        self._parameters: dict[str, Any] = {**_CONNECTION_DEFAULTS, **given, "client_encoding": "UTF8"}
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            pool_size=POOL_SIZE,
            max_overflow=0,
            pool_timeout=10,
            pool_use_lifo=True,
            hide_parameters=True,
        )

    def _connect(self) -> psycopg.Connection:
        connection = psycopg.connect(**self._parameters)
        # Serial enrollment relies on reading a row as it is once its lock is granted.
        connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        connection.execute(_SESSION)
        connection.commit()
        return connection

    @contextmanager
    def transaction(self, patient: bool = False) -> Iterator[Connection]:
        """Commits on leaving, so that an answer given afterwards is durable. `patient` waits out any lock."""
        with _typed_faults(), self._engine.begin() as connection:
            if patient:
                connection.execute(text("SET LOCAL lock_timeout = 0"))
            yield connection

    @contextmanager
    def single(self) -> Iterator[Connection]:
        """For one statement, which then needs no BEGIN and COMMIT."""
        with _typed_faults(), self._engine.connect() as connection:
            driver: Any = connection.connection.driver_connection
            driver.autocommit = True
            try:
                yield connection
            finally:
                if not driver.closed:
                    driver.autocommit = False

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Several reads that must agree with each other."""
        with self.transaction() as connection:
            connection.execute(text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"))
            yield connection

    def ping(self) -> None:
        with self.transaction() as connection:
            connection.execute(select(1))

    def close(self) -> None:
        self._engine.dispose()


@contextmanager
def _typed_faults() -> Iterator[None]:
    try:
        yield
    except exc.TimeoutError:
        raise Unavailable("The service is overloaded. Send the same request again shortly.") from None
    except exc.DBAPIError as error:
        code = getattr(error.orig, "sqlstate", None)
        if code == _LOCK_TIMEOUT:
            raise Busy from None
        if code.startswith(_AWAY) if code else isinstance(error, exc.OperationalError | exc.InterfaceError):
            raise Unavailable(
                "The database is not available. Send the same request again shortly: repeating it is safe.",
                str(error.orig).strip().partition("\n")[0],
            ) from None
        raise
