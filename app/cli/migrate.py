"""`urnwise migrate`."""

from functools import partial
from typing import Annotated

import typer


def migrate(
    runtime_role: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Let this PostgreSQL role run the service but not alter the record."
        ),
    ] = None,
) -> None:
    """Bring the database up to this version, as the role that owns it. Needs no master key."""
    from app.cli.new_database import warn_if_new
    from app.operations.startup import connected
    from app.settings import Settings
    from app.store import roles, schema

    warn_if_new(settings := Settings(), partial(typer.echo, err=True))
    with connected(settings) as (database, _):
        changed = schema.migrate(database)
        print(f"The database {'is now' if changed else 'was already'} at schema {schema.REVISIONS[-1]}.")
        if runtime_role is not None:
            roles.grant_runtime(database, runtime_role)
            print(f"The role {runtime_role} can run the service, and cannot alter the log or an assignment.")
