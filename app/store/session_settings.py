"""What each transaction sets for itself, so that nothing depends on the server's, database's or role's settings.

Nothing is set for the session, since a pooler may run the next transaction in another one.
"""

from dataclasses import dataclass
from enum import Enum, auto

import psycopg
from psycopg import sql

from app.common.errors import UrnwiseError, listed

MARKER_TABLE = "master_key_check"  # the schema that holds it holds an installation
_IDLE = "idle_in_transaction_session_timeout"
_FIXED = {
    "TimeZone": "UTC",
    "DateStyle": "ISO",
    "IntervalStyle": "postgres",
    "extra_float_digits": "1",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
    "statement_timeout": "0",
    # These and the idle limit free the locks of an instance that froze or vanished.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "2",
}
# A start is refused if this is off, but it can be turned off afterwards.
_DURABLE = (
    "set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)"
)
_SURVEY = f"""SELECT current_schema(), current_setting('{_IDLE}')::interval >= '30s', current_setting('{_IDLE}'),
    ARRAY(
        SELECT nspname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relname = '{MARKER_TABLE}' AND relkind = 'r' AND (
            pg_table_is_visible(c.oid) OR has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
        ) ORDER BY 1
    ),
    (SELECT nspname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
     WHERE c.oid = to_regclass('{MARKER_TABLE}'))"""


class TransactionKind(Enum):
    ORDINARY = auto()
    PATIENT = auto()
    SNAPSHOT = auto()


@dataclass(frozen=True)
class SessionSettings:
    begin: dict[TransactionKind, str]  # BEGIN and the settings. The last statement selects the backend's pid
    finds_tables: bool  # whether a statement outside a transaction does

    @classmethod
    def of(cls, connection: psycopg.Connection) -> "SessionSettings":
        """For a new connection. The idle limit and the search path are kept if its address gives them."""
        first, idle_is_long, idle, readable, on_path = connection.execute(_SURVEY).fetchall()[0]
        options = connection.info.options
        schema = on_path or (None if "search_path" in options else _only(readable)) or first
        fixed = _FIXED | {"search_path": sql.Identifier(schema).as_string(connection) if schema else ""}
        if connection.info.server_version >= 170000:
            fixed["transaction_timeout"] = "0"

        def begin(mode: str, lock: str, idle: str) -> str:
            settings = (
                sql.SQL(", ")
                .join(
                    sql.SQL("set_config({}, {}, true)").format(name, value)
                    for name, value in (fixed | {"lock_timeout": lock, _IDLE: idle}).items()
                )
                .as_string(connection)
            )
            return f"BEGIN ISOLATION LEVEL {mode}; SELECT pg_backend_pid(), {_DURABLE}, {settings}"

        return cls(
            {
                # Serial enrollment relies on reading a row as it is once its lock is granted.
                TransactionKind.ORDINARY: begin(
                    "READ COMMITTED",
                    "10s",
                    idle if idle_is_long or (_IDLE in options and idle != "0") else "30s",
                ),
                TransactionKind.PATIENT: begin("READ COMMITTED", "0", "0"),
                TransactionKind.SNAPSHOT: begin("REPEATABLE READ READ ONLY", "10s", "0"),
            },
            finds_tables=schema == first,
        )


def _only(schemas: list[str]) -> str | None:
    """The owner's search path can differ from the runtime role's, and either can be changed."""
    if len(schemas) > 1:
        raise UrnwiseError(
            f"The schemas {listed(schemas)} each hold Urnwise's tables, and none is on this role's search_path. "
            "Choose one with ALTER ROLE … SET search_path."
        )
    return schemas[0] if schemas else None
