"""The statements that every enrollment runs. Core writes their SQL once, and the driver runs it directly.

Going through Core's execution each time cost as much as all the rest of an enrollment.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import psycopg
from sqlalchemy import JSON, ClauseElement, Connection, exc
from sqlalchemy.dialects.postgresql.psycopg import dialect
from sqlalchemy.sql.compiler import SQLCompiler

Parameters = dict[str, Any]
_DIALECT = dialect()  # type: ignore[no-untyped-call]


class Statement:
    def __init__(self, statement: ClauseElement, columns: Iterable[str] | None = None) -> None:
        """`columns` are those that an UPDATE sets."""
        compiled = statement.compile(dialect=_DIALECT, column_keys=columns and list(columns))
        assert isinstance(compiled, SQLCompiler)
        self.sql = str(compiled)
        self._documents = {name for name, bind in compiled.binds.items() if isinstance(bind.type, JSON)}

    def first(self, connection: Connection, parameters: Parameters) -> tuple[Any, ...] | None:
        return self.run(connection, [parameters]).fetchone()

    def run(self, connection: Connection, rows: Sequence[Parameters]) -> psycopg.Cursor:
        """Once for each row. It fails as Core would have."""
        rows = [row | self._as_json(row) for row in rows] if self._documents else rows
        driver: Any = connection.connection.driver_connection
        try:
            cursor: psycopg.Cursor = driver.cursor()
            if len(rows) == 1:
                return cursor.execute(self.sql, rows[0])
            cursor.executemany(self.sql, rows)
        except psycopg.Error as error:
            if driver.closed:
                connection.invalidate(error)
            raise exc.DBAPIError.instance(
                self.sql, None, error, psycopg.Error, True, driver.closed
            ) from error
        return cursor

    def _as_json(self, row: Parameters) -> Parameters:
        return {name: json.dumps(row[name]) for name in self._documents if row[name] is not None}
