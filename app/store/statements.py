"""The statements that every enrollment runs. Core writes their SQL once, and the connection runs it directly.

Going through Core's execution each time cost as much as all the rest of an enrollment.
"""

import json
from collections.abc import Iterable
from typing import Any

import psycopg
from sqlalchemy import JSON, ClauseElement, Connection, LargeBinary, exc
from sqlalchemy.dialects.postgresql.psycopg import dialect
from sqlalchemy.sql.compiler import SQLCompiler

from app.store.pipeline import PipelinedConnection, Prepared

Parameters = dict[str, Any]
_DIALECT = dialect(paramstyle="numeric_dollar")  # type: ignore[no-untyped-call]


class Statement(Prepared):
    def __init__(self, statement: ClauseElement, columns: Iterable[str] | None = None) -> None:
        """`columns` are those that an UPDATE sets."""
        compiled = statement.compile(dialect=_DIALECT, column_keys=columns and list(columns))
        assert isinstance(compiled, SQLCompiler)
        self.parameters = compiled.positiontup or []
        types = [compiled.binds[name].type for name in self.parameters]
        self._documents = [position for position, type in enumerate(types) if isinstance(type, JSON)]
        super().__init__(str(compiled), [isinstance(type, LargeBinary) for type in types])

    def first(self, connection: Connection, parameters: Parameters) -> tuple[Any, ...] | None:
        driver = _driver(connection)
        try:
            driver.hold(self, self._values(parameters), connection.in_transaction())
            return driver.first_row()
        except psycopg.Error as error:
            raise self._as_core_would(connection, driver, error) from error

    def write(self, connection: Connection, rows: Iterable[Parameters]) -> None:
        """Once for each row. Later statements see the writes, but one of them, or the commit, may raise their error."""
        driver = _driver(connection)
        try:
            for row in rows:
                driver.hold(self, self._values(row))
        except psycopg.Error as error:
            raise self._as_core_would(connection, driver, error) from error

    def _values(self, parameters: Parameters) -> list[Any]:
        values = [parameters[name] for name in self.parameters]
        for position in self._documents:
            if values[position] is not None:
                values[position] = json.dumps(values[position])
        return values

    def _as_core_would(
        self, connection: Connection, driver: PipelinedConnection, error: psycopg.Error
    ) -> Exception:
        if driver.closed:
            connection.invalidate(error)
        return exc.DBAPIError.instance(self.sql, None, error, psycopg.Error, True, driver.closed)


def _driver(connection: Connection) -> PipelinedConnection:
    driver: Any = connection.connection.dbapi_connection
    return driver  # type: ignore[no-any-return]
