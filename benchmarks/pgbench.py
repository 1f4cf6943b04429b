"""pgbench running the very statements of an enrollment, recorded from the service's own code."""

import re
import subprocess
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest.mock import patch

from psycopg import sql

from app.accounts.tokens import authenticate
from app.operations.startup import Installation
from app.store.pipeline import PipelinedConnection
from app.store.statements import Statement
from app.trials.enrollment import Enrollment, enroll

# What must differ from one transaction to the next, from the trial's row as `\gset` has read it.
_PARTICIPANT = "'B' || (:enrolled::int + 1)"
_VARYING = {
    **dict.fromkeys(["trial", "in_trial", "log"], "(:prefix::text || (:client_id::int % :trials::int))"),
    **dict.fromkeys(["id", "folded", "folded_id", "participant"], f"({_PARTICIPANT})"),
    **dict.fromkeys(["sequence", "enrolled"], "(:enrolled::int + 1)"),
    **dict.fromkeys(["number", "events"], "(:events::int + 1)"),
}


class Scripts(NamedTuple):
    plain: str
    pipelined: str  # the writes and the COMMIT go together, as the service sends them


def scripts_of(installation: Installation, token: str, trial: str) -> Scripts:
    service, statements, hold = installation.service, [], PipelinedConnection.hold

    def recording(
        driver: PipelinedConnection, statement: Statement, values: Sequence[Any], *more: bool
    ) -> None:
        literals = [
            _VARYING.get(name) or sql.quote(one)
            for name, one in zip(statement.parameters, values, strict=True)
        ]
        filled = re.sub(r"\$(\d+)", lambda place: literals[int(place[1]) - 1], statement.sql)
        statements.append(" ".join(filled.split()))
        hold(driver, statement, values, *more)

    def enrollment(participant: str) -> None:
        enroll(
            service,
            authenticate(service, token),
            trial,
            Enrollment(id=participant, covariates={"group": "0"}),
        )

    enrollment("first")  # reads the definition, which later ones do not
    with patch.object(PipelinedConnection, "hold", recording):
        enrollment("second")
    check_token, lock_trial, find_participant, *writes = statements
    reading = f"{check_token};\nBEGIN;\n{lock_trial} \\gset\n{find_participant};\n"
    writing = "".join(f"{one};\n" for one in (*writes, "COMMIT"))
    return Scripts(reading + writing, f"{reading}\\startpipeline\n{writing}\\endpipeline\n")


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
