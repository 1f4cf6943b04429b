"""`urnwise migrate`, `urnwise backup` and `urnwise restore`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

_UNBLINDED = (
    "The file is unblinded and not encrypted: it shows every arm and outcome. Keep it from blinded staff."
)
_SINCE = """
Whatever happened after {time} is not in this database.
- Assignments given out since then are missing, and those patients keep their treatment. Do not enroll
  them again: they could get another arm.
- Before anyone enrolls, pause the trial and have the statistician enter each as a manual assignment, in
  the original order and with its time. Then enter the other missing changes.
- {draws}
- Tokens revoked since then work again: revoke them again. Tokens issued since then do not work.
- Accounts, roles, passwords and recovery codes are as they were then. End again the roles that have ended.
- Mail that was waiting is not sent. Check each trial's subscriptions: they are as they were then.
- Console sessions and invitation links have ended. Never run the old database beside this one."""
_NEW_DRAWS = "Each trial but the drafts and the locked ones has a new key, so nobody has seen its next draws."
_KEPT_DRAWS = """The trials kept their keys. Until every missing assignment is entered, the next enrollments would
  meet draws that were already used and seen."""


def migrate(
    runtime_role: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Let this PostgreSQL role run the service but not alter the record."
        ),
    ] = None,
    password_file: Annotated[
        Path | None,
        typer.Option(
            help="Make the runtime role if it is missing, and keep its password here, for PGPASSFILE."
        ),
    ] = None,
) -> None:
    """Bring the database up to this version, as the role that owns it. Needs no master key."""
    from app.cli.new_database import warn_if_new
    from app.operations.startup import connected
    from app.settings import Settings
    from app.store import roles, schema

    if password_file and runtime_role is None:
        raise typer.BadParameter("It needs --runtime-role.", param_hint="--password-file")
    warn_if_new(settings := Settings(), partial(typer.echo, err=True))
    with connected(settings) as (database, _):
        changed = schema.migrate(database)
        print(f"The database {'is now' if changed else 'was already'} at schema {schema.REVISIONS[-1]}.")
        if runtime_role is not None:
            roles.grant_runtime(database, runtime_role, password_file)
            print(f"The role {runtime_role} can run the service, and cannot alter the log or an assignment.")


def backup(
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    key: Annotated[bool, typer.Option(help="Include the master key, if it is in the data folder.")] = True,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write one consistent copy of the database. Works beside a running server."""
    from app.operations.backups import back_up
    from app.settings import Settings

    manifest = back_up(Settings(), file, key, overwrite)
    print(f"Backed up to {file} ({file.stat().st_size:,} bytes).")
    if manifest.key_included:
        print("It includes the master key, so whoever holds it can also work out future draws.")
    else:
        print(
            f"It does not include the master key, which is in {manifest.key_place}. A restore needs that key."
        )
    print(_UNBLINDED)


def restore(
    file: Annotated[Path, typer.Argument(help="A file from `urnwise backup`.")],
    pause: Annotated[
        bool, typer.Option("--pause", help="Pause the open trials, to enter missing assignments first.")
    ] = False,
    keep_draws: Annotated[
        bool,
        typer.Option(
            "--keep-draws",
            help="Give the trials no new keys. Safe only if nobody was enrolled after the backup.",
        ),
    ] = False,
) -> None:
    """Restore a backup into a new data folder or an empty database."""
    from app.cli.operator import operator
    from app.operations import backups
    from app.settings import Settings

    restored = backups.restore(Settings(), operator(), file, pause, keep_draws)
    time = f"{restored.manifest.created_at:%Y-%m-%d %H:%M:%S %Z}"
    print(f"Restored the backup of {time}.")
    for row in restored.trials:
        print(f"  {row.id}: {row.status}, {row.enrolled:,} enrolled")
    for trial in restored.unreadable:
        print(
            f"Warning: this master key does not open the key of {trial}, which cannot enroll until one does. "
            "The trial was left as it is, with no new key, no pause and no event. If you find its master key, "
            "add it after a comma and restore again."
        )
    print(_SINCE.format(time=time, draws=_KEPT_DRAWS if keep_draws else _NEW_DRAWS))
