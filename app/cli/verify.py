"""`urnwise verify`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from app.cli.terminal import print_json
from app.common.errors import InvalidInput

_NOT_RUN = {
    "probabilities": "The bundle has no sealed parts, so arms and probabilities were not checked.",
    "draws": "The bundle has no key, which is released after lock, so the draws were not checked.",
    "head": "Without --head, a log that was cut short or rewritten whole would still pass.",
}


def verify(
    bundle: Annotated[Path, typer.Argument(help="The ZIP from GET …/audit/bundle.")],
    head: Annotated[
        str | None, typer.Option(help="A head noted earlier, which the log must contain.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Check an audit bundle offline. The exit status is 0 only if it holds."""
    from app.audit.bundle import verify_bundle

    if head is not None and not re.fullmatch("[0-9a-f]{64}", head := head.strip().lower()):
        raise InvalidInput("--head", "must be an event's whole hash: 64 hexadecimal digits")
    with bundle.open("rb") as file:
        result = verify_bundle(file, head)
    if json:
        print_json(result)
    else:
        print(f"{'Valid' if result.valid else 'NOT VALID'}: {result.events:,} events, head {result.head!r}")
        if result.rehearsal:
            print("This trial is a rehearsal.")
        print(f"Checks that ran: {', '.join(result.checks)}")
        if result.redactions:
            print(f"Redactions: events {', '.join(map(str, result.redactions))}")
        for one in result.vouched:
            print(
                f"  Event {one.event} is of version 1: the redaction {one.redaction} vouches for what remains of it."
            )
        for problem in result.problems:
            print(f"  {'The log' if problem.event is None else f'Event {problem.event}'}: {problem.message}")
        for check, note in _NOT_RUN.items():
            if check not in result.checks:
                print(note)
    raise typer.Exit(0 if result.valid else 1)
