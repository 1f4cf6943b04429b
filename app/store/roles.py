"""The runtime role: enough to run the service, and too little to alter the record."""

import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from psycopg import sql
from sqlalchemy import Connection, text

from app.common.errors import InvalidInput, UrnwiseError, quoted
from app.store.database import Database
from app.store.private_files import written_whole
from app.store.schema import ASK_THE_OWNER, VERSION_TABLE, current_role, take_turn
from app.store.tables import SHORT_LIVED, metadata

# Every table can be read and added to. These columns alone can change.
_CHANGEABLE = {
    "participants": [
        "memo",
        "outcome",
        "first_outcome",
        "outcome_recorded_at",
        "secondary_outcomes",
        "deviations",
        "unblinded_at",
        "transferred_to",
    ],
    "tokens": ["revoked_at"],
    "sessions": ["seen_at", "grant_id", "oidc_issuer", "oidc_subject"],
    "users": [
        "closed_at",
        "password_hash",
        "oidc_issuer",
        "oidc_subject",
        "encrypted_totp",
        "totp_step",
        "recovery_digests",
        "link_seen_by",
    ],
    "grants": ["ended_at"],
    "attempts": ["count", "latest_at"],
    "subscriptions": ["ended_at", "last_event", "last_digest"],
    "deliveries": [
        "last_event",
        "encrypted",
        "status",
        "attempts",
        "claimed",
        "error",
        "due_at",
        "give_up_at",
        "finished_at",
    ],
    "master_key_check": ["encrypted"],
    "trials": [column.name for column in metadata.tables["trials"].c if column.name != "id"],
    "jobs": [column.name for column in metadata.tables["jobs"].c if column.name != "id"],
}
_RECORD = ["events", "looks", "reports", "participants", "former_ids"]
_REDACT = "apply_redaction(text, bigint, text, json)"  # runs as the owner, and changes only ids and reasons
Right = tuple[str, str, str | None]  # a privilege, its table, and its column if it is not on the whole table

_HELD = f"""
SELECT bool_and(CASE WHEN c IS NULL THEN has_table_privilege(t, p) ELSE has_column_privilege(t, c, p) END)
    AND has_function_privilege('{_REDACT}', 'EXECUTE')
FROM unnest(CAST(:privileges AS text[]), CAST(:tables AS text[]), CAST(:columns AS text[])) AS needed (p, t, c)
"""
# Any role that it can become counts. Whoever owns the schema or the database can drop what is in it.
_TOO_STRONG = """
SELECT r.rolname FROM pg_roles r, pg_class t
JOIN pg_namespace n ON n.oid = t.relnamespace
JOIN pg_database d ON d.datname = current_database()
WHERE t.oid = to_regclass(:table) AND pg_has_role(:role, r.oid, 'MEMBER') AND (
    r.rolsuper OR r.rolcreaterole OR r.oid IN (t.relowner, n.nspowner, d.datdba)
    OR r.rolname IN ('pg_write_server_files', 'pg_execute_server_program')
    OR has_table_privilege(r.oid, t.oid, 'UPDATE, DELETE, TRUNCATE, TRIGGER')
    OR EXISTS (
        SELECT FROM pg_attribute a
        WHERE a.attrelid = t.oid AND a.attnum > 0 AND a.attname <> ALL (CAST(:changeable AS name[]))
        AND has_column_privilege(r.oid, t.oid, a.attnum, 'UPDATE')
    )
) LIMIT 1
"""


def _rights() -> Iterator[Right]:
    yield ("SELECT", VERSION_TABLE, None)
    yield from (("DELETE", table, None) for table in SHORT_LIVED)
    for table in metadata.tables:
        yield from [("SELECT", table, None), ("INSERT", table, None)]
        yield from (("UPDATE", table, column) for column in _CHANGEABLE.get(table, []))


def holds_rights(connection: Connection) -> bool:
    columns = map(list, zip(*_rights(), strict=True))
    return bool(
        connection.scalar(text(_HELD), dict(zip(("privileges", "tables", "columns"), columns, strict=True)))
    )


def require_rights(database: Database) -> None:
    """A right that a migration left out must stop the start, not an enrollment."""
    with database.transaction() as connection:
        if not holds_rights(connection):
            role = current_role(connection)
            raise UrnwiseError(
                f"The role {quoted(role)} lacks rights that the service needs. {ASK_THE_OWNER.format(role=role)}"
            )


def grant_runtime(database: Database, role: str, password_file: Path | None = None) -> None:
    """Replaces the role's rights on Urnwise's tables, or changes nothing if it could still alter the record."""
    with database.transaction(patient=True) as connection:
        take_turn(connection)
        if password_file and not _exists(connection, role):
            _run(connection, sql.SQL("CREATE ROLE {} LOGIN").format(sql.Identifier(role)))
        _require_grantable(connection, role)
        quote = connection.dialect.identifier_preparer.quote_identifier
        name, schema = quote(role), quote(connection.execute(text("SELECT current_schema()")).scalar_one())
        statements = [
            f"REVOKE ALL ON {', '.join([VERSION_TABLE, *metadata.tables])} FROM {name}",
            f"GRANT USAGE ON SCHEMA {schema} TO {name}",
            f"GRANT EXECUTE ON FUNCTION {_REDACT} TO {name}",
        ]
        for privilege, table, column in _rights():
            statements.append(
                f"GRANT {privilege} {f'({quote(column)})' if column else ''} ON {table} TO {name}"
            )
        for statement in statements:
            connection.exec_driver_sql(statement)
        _require_weak(connection, role)
        if password_file:
            _set_password(connection, role, _password_in(password_file, role))


def _exists(connection: Connection, role: str) -> bool:
    return bool(connection.scalar(text("SELECT 1 FROM pg_roles WHERE rolname::text = :role"), {"role": role}))


def _password_in(path: Path, role: str) -> str:
    """The role's password in a file like ~/.pgpass, which gets a random one if it has none."""
    start = "*:*:*:" + role.replace("\\", "\\\\").replace(":", "\\:") + ":"
    lines = path.read_text().splitlines() if path.exists() else []
    if not any(line.startswith(start) for line in lines):
        lines.append(start + secrets.token_urlsafe(32))
        with written_whole(path, replace=True) as file:
            file.write("".join(f"{line}\n" for line in lines).encode())
    return next(line.removeprefix(start) for line in lines if line.startswith(start))


def _set_password(connection: Connection, role: str, password: str) -> None:
    """Only its hash is sent, since a server may log statements."""
    driver: Any = connection.connection.driver_connection
    hashed = driver.pgconn.encrypt_password(password.encode(), role.encode(), b"scram-sha-256").decode()
    _run(connection, sql.SQL("ALTER ROLE {} PASSWORD {}").format(sql.Identifier(role), hashed))


def _run(connection: Connection, statement: sql.Composed) -> None:
    connection.exec_driver_sql(statement.as_string(), execution_options={"no_parameters": True})


def _require_grantable(connection: Connection, role: str) -> None:
    if not _exists(connection, role):
        raise InvalidInput(
            "--runtime-role", f"there is no role {quoted(role)}; make it first with CREATE ROLE"
        )
    # PostgreSQL only warns of a GRANT that had no effect.
    owner = "SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = to_regclass('events')"
    if not connection.scalar(text(owner)):
        raise UrnwiseError(
            "Only the role that owns the tables can grant rights. Name it in URNWISE_DATABASE_URL."
        )


def _require_weak(connection: Connection, role: str) -> None:
    for table in _RECORD:
        asked = {"role": role, "table": table, "changeable": _CHANGEABLE.get(table, [])}
        if through := connection.scalar(text(_TOO_STRONG), asked):
            raise InvalidInput(
                "--runtime-role",
                f"{quoted(role)} could still alter the table {table}, with the rights of {quoted(through)}; "
                "use a plain role that owns nothing and is a member of no other",
            )
