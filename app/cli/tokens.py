"""`urnwise token`."""

from functools import partial
from typing import Annotated

import typer

command = typer.Typer(help="Issue tokens.", no_args_is_help=True)


@command.command()
def create(
    name: Annotated[str, typer.Option(help="Who or what holds the token; the audit log shows it.")],
    role: Annotated[str, typer.Option(help="admin, site, pharmacy, statistician, board or auditor.")],
    trial: Annotated[str | None, typer.Option(help="Limit it to one trial.")] = None,
    site: Annotated[str | None, typer.Option(help="For site and pharmacy: one site, or * for all.")] = None,
    expires_at: Annotated[str | None, typer.Option(help="ISO 8601, with an offset.")] = None,
) -> None:
    """Print a new token, alone, on standard output. Works beside a running server."""
    from app.accounts.tokens import TokenRequest, issue_as_operator
    from app.cli.new_database import warn_if_new
    from app.cli.operator import operator
    from app.operations.startup import started
    from app.settings import Settings

    request = TokenRequest.parse(
        {"name": name, "role": role, "trial": trial, "site": site, "expires_at": expires_at}
    )
    warn_if_new(settings := Settings(), partial(typer.echo, err=True))
    with started(settings) as installation:
        print(issue_as_operator(installation.service, operator(), request).token)
