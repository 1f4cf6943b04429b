"""pgbench running the very statements of an enrollment, recorded from the service's own code."""

import re
import subprocess
from typing import Any
from unittest.mock import patch

from psycopg import sql

from app.accounts.tokens import authenticate
from app.operations.startup import Installation
from app.store.watch import WatchedCursor
from app.trials.enrollment import Enrollment, enroll

# What must differ from one transaction to the next, from the trial's row as `\gset` has read it.
_PARTICIPANT = "'B' || (:enrolled::int + 1)"
_VARYING = {
    **dict.fromkeys(["trial", "in_trial", "log"], "(:prefix::text || (:client_id::int % :trials::int))"),
    **dict.fromkeys(["id", "folded", "folded_id", "participant"], f"({_PARTICIPANT})"),
    **dict.fromkeys(["sequence", "enrolled"], "(:enrolled::int + 1)"),
    **dict.fromkeys(["number", "events"], "(:events::int + 1)"),
}


def script_of(installation: Installation, token: str, trial: str) -> str:
    """Without the settings that the service makes in each transaction: they count as its own cost."""
    service, statements, execute = installation.service, [], WatchedCursor.execute

    def recording(
        cursor: WatchedCursor, statement: str, values: dict[str, Any] | None, **options: Any
    ) -> Any:
        if values:
            literals = {name: _VARYING.get(name) or sql.quote(value) for name, value in values.items()}
            statements.append(" ".join((statement % literals).split()))
        return execute(cursor, statement, values, **options)

    def enrollment(participant: str) -> None:
        enroll(
            service,
            authenticate(service, token),
            trial,
            Enrollment(id=participant, covariates={"group": "0"}),
        )

    enrollment("first")  # reads the definition, which later ones do not
    with patch.object(WatchedCursor, "execute", recording):
        enrollment("second")
    check_token, lock_trial, *others = statements
    return f"{check_token};\nBEGIN;\n{lock_trial} \\gset\n" + "".join(
        f"{one};\n" for one in (*others, "COMMIT")
    )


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
