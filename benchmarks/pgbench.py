"""pgbench running the very statements of an enrollment, recorded from the service's own code."""

import json
import re
import subprocess
from typing import Any
from unittest.mock import patch

from psycopg import sql

from app.store.statements import Statement
from app.trials.enrollment import Enrollment, enroll
from app.trials.startup import Installation
from app.trials.tokens import authenticate

# What must differ from one transaction to the next, from the trial's row as `\gset` has read it.
_PARTICIPANT = "'B' || (:enrolled::int + 1)"
_VARYING = {
    **dict.fromkeys(["trial", "in_trial", "log"], "(:prefix::text || (:client_id::int % :trials::int))"),
    **dict.fromkeys(["id", "folded", "folded_id", "participant"], f"({_PARTICIPANT})"),
    **dict.fromkeys(["sequence", "enrolled"], "(:enrolled::int + 1)"),
    **dict.fromkeys(["number", "events"], "(:events::int + 1)"),
}


def script_of(installation: Installation, token: str, trial: str) -> str:
    service, statements = installation.service, []

    def recording(
        statement: Statement, connection: Any, rows: list[dict[str, Any]], run: Any = Statement.run
    ) -> Any:
        filled = re.sub(r"%\((\w+)\)s", lambda name: _literal(name[1], rows[0][name[1]]), statement.sql)
        statements.append(" ".join(filled.split()))
        return run(statement, connection, rows)

    def enrollment(participant: str) -> None:
        enroll(
            service,
            authenticate(service, token),
            trial,
            Enrollment(id=participant, covariates={"group": "0"}),
        )

    enrollment("first")  # reads the definition, which later ones do not
    with patch.object(Statement, "run", recording):
        enrollment("second")
    check_token, lock_trial, *rest = statements
    return "\n".join(
        [f"{check_token};", "BEGIN;", f"{lock_trial} \\gset", *(f"{one};" for one in rest), "COMMIT;"]
    )


def _literal(name: str, value: Any) -> str:
    if name in _VARYING:
        return _VARYING[name]
    return sql.quote(json.dumps(value) if isinstance(value, dict | list) else value)


def rate(
    installation: Installation, script: str, prefix: str, trials: int, clients: int, transactions: int
) -> float:
    """Transactions a second, with prepared statements, on the trials <prefix>0, <prefix>1 and so on."""
    assert installation.embedded is not None
    options = f"-n -M prepared -f - -c {clients} -t {transactions} -D prefix={prefix} -D trials={trials}"
    command = [installation.embedded.tool("pgbench"), *options.split(), installation.embedded.url]
    result = subprocess.run(command, input=script, capture_output=True, text=True)
    found = re.search(r"tps = ([\d.]+)", result.stdout)
    assert found, result.stderr
    assert result.returncode == 0, result.stderr
    return float(found[1])
