"""A connection that holds writes back, and sends them with the next read or with the COMMIT.

An enrollment then waits for the server four times and not eight. psycopg's own pipeline costs more than it saves.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any

from psycopg import Error, OperationalError, abc, generators
from psycopg.adapt import PyFormat, Transformer
from psycopg.errors import error_from_result
from psycopg.pq import ExecStatus, Format, TransactionStatus
from psycopg.pq.abc import PGconn, PGresult

from app.store.watch import WatchedConnection

_MAX_HELD = 1000
_numbers = count()


class Prepared:
    """SQL with $1, $2 and so on. Each connection prepares it on first use."""

    def __init__(self, sql: str, binary: Sequence[bool] = ()) -> None:
        self.sql, self.name = sql, b"urnwise_%d" % next(_numbers)
        self.formats = [PyFormat.BINARY if is_binary else PyFormat.TEXT for is_binary in binary]


_BEGIN, _COMMIT = Prepared("BEGIN ISOLATION LEVEL READ COMMITTED"), Prepared("COMMIT")


class PipelinedConnection(WatchedConnection):
    """Needs `prepare_threshold=None`: psycopg drops every prepared statement when it drops its own."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._held: list[tuple[Prepared, Sequence[Any] | None, Sequence[Format] | None]] = []
        self._known: set[Prepared] = set()

    def hold(self, statement: Prepared, values: Sequence[Any], in_transaction: bool = True) -> None:
        """If it fails, the call that sends it raises the error."""
        if len(self._held) >= _MAX_HELD:
            self._send()
        dumped = self._adapter.dump_sequence(values, statement.formats)
        if in_transaction and not self._held and self.pgconn.transaction_status == TransactionStatus.IDLE:
            self._held.append((_BEGIN, None, None))
        self._held.append((statement, dumped, self._adapter.formats))

    def first_row(self) -> tuple[Any, ...] | None:
        """Of the statement held last."""
        result = self._send()
        if not result.ntuples:
            return None
        self._adapter.set_pgresult(result)
        try:
            return self._adapter.load_row(0, tuple)
        finally:
            self._adapter.set_pgresult(None)

    def cursor(self, *arguments: Any, **options: Any) -> Any:
        if self._held:
            self._send()
        return super().cursor(*arguments, **options)

    def commit(self) -> None:
        if not self._held:
            return super().commit()
        self._held.append((_COMMIT, None, None))
        try:
            self._send()
        except Error:
            if not self.closed:
                super().rollback()
            raise

    def rollback(self) -> None:
        self._held.clear()
        if self.pgconn.transaction_status != TransactionStatus.IDLE:
            super().rollback()

    @cached_property
    def _adapter(self) -> abc.Transformer:
        return Transformer(self)

    def _send(self) -> PGresult:
        """After a failure the server skips the rest, the COMMIT too."""
        held, self._held, pgconn = self._held, [], self.pgconn
        preparing: dict[Prepared, int] = {}  # with the position of its result
        try:
            pgconn.enter_pipeline_mode()
            for position, (statement, values, formats) in enumerate(held):
                if statement not in self._known and statement not in preparing:
                    preparing[statement] = position + len(preparing)
                    pgconn.send_prepare(statement.name, statement.sql.encode())
                pgconn.send_query_prepared(statement.name, values, formats, Format.BINARY)
            pgconn.pipeline_sync()
            results = self.wait(_answers(pgconn, len(held) + len(preparing)))
            pgconn.exit_pipeline_mode()
        except BaseException:
            self.abandon()  # nobody knows what it is in the middle of
            raise
        self._known |= {one for one, at in preparing.items() if results[at].status == ExecStatus.COMMAND_OK}
        for result in results:
            if result.status == ExecStatus.FATAL_ERROR:
                raise error_from_result(result)
        return results[-1]


def _answers(pgconn: PGconn, commands: int) -> abc.PQGen[list[PGresult]]:
    yield from generators.send(pgconn)
    results: list[PGresult] = []
    for _ in range(commands + 1):
        results += yield from generators.fetch_many(pgconn)
    if not results or results[-1].status != ExecStatus.PIPELINE_SYNC:
        raise OperationalError("the connection was lost")
    return results[:-1]
