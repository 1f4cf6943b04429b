"""`urnwise key`."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from app.common.errors import UrnwiseError

if TYPE_CHECKING:
    from app.store.master_key import KeyPlace

command = typer.Typer(
    help="Replace the master key: add, restart every instance, rotate.", no_args_is_help=True
)

_WARNING = """\
Every running `serve` and `worker` must have been restarted with the new key. One that was not will be
unable to enroll or record anything until it is."""


@command.command()
def add() -> None:
    """Make a new master key beside the present one. Running instances carry on."""
    from app.operations.rotation import add_key
    from app.operations.startup import key_place, require_existing, started
    from app.settings import Settings

    require_existing(settings := Settings())
    _require_owner(place := key_place(settings))
    with started(settings) as installation:
        new = add_key(installation.service.database, place)
    if place.configured:
        print(
            f"Put this new key and a comma before the present value of {place.name}, everywhere:\n\n  {new}\n"
        )
    else:
        print(f"A new key is now first in {place.name}. Copy that file to any other machine that has it.")
    print(
        "Restart every `serve` and `worker`, and open no trial until all are. Then run `urnwise key rotate`."
    )


@command.command()
def rotate(
    yes: Annotated[
        bool, typer.Option("--yes", help="Do not ask whether every instance has the new key.")
    ] = False,
) -> None:
    """Encrypt every trial's key under the new master key, and retire the old one."""
    from app.cli.operator import operator
    from app.operations import rotation
    from app.operations.startup import key_place, require_existing, started
    from app.settings import Settings

    require_existing(settings := Settings())
    _require_owner(place := key_place(settings))
    with started(settings) as installation:
        database = installation.service.database
        rotation.require_new_key(installation.service.master_key, place)
        rotation.require_restarted(database, place)
        print(_WARNING, flush=True)
        if not yes:
            typer.confirm("Have they all been restarted?", abort=True)
        rotated = rotation.rotate(database, place, operator())
    print(f"The new master key is in use. Trials re-encrypted: {rotated.trials:,}.")
    if rotated.retired:
        print(f"The old key is now in {rotated.retired}. Move it off this machine.")
    else:
        print(f"Remove all but the first key from {place.name}.")
    print(
        "Earlier backups need the old key, so keep it as long as them. Copy the new key, and take a backup."
    )


def _require_owner(place: "KeyPlace") -> None:
    """The new file would be ours alone, and a service that runs as another user could not start again."""
    if os.name != "posix" or place.configured or not place.file.exists():
        return
    if (owner := place.file.stat().st_uid) != os.geteuid():
        raise UrnwiseError(
            f"{place.file} belongs to user {owner}, who could not read it afterwards. Run this as that user."
        )
