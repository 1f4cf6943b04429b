"""The commands. Each imports what it needs when it runs, so that `--help` and the others start fast."""

import signal
import sys

import typer

from app import __version__
from app.cli import database, keys, serve, simulate, tokens, users, verify, worker
from app.cli.signals import unwinding_on
from app.cli.terminal import print_in_any_encoding
from app.common.errors import UrnwiseError

command = typer.Typer(
    help="Randomize patients in adaptive clinical trials.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, keys among them
)
command.command()(serve.serve)
command.command()(serve.demo)
command.command()(worker.worker)
command.command()(simulate.simulate)
command.command()(simulate.calibrate)
command.command()(verify.verify)
command.command()(database.backup)
command.command()(database.restore)
command.command()(database.migrate)
command.add_typer(keys.command, name="key")
command.add_typer(tokens.command, name="token")
command.add_typer(users.command, name="user")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"urnwise {__version__}")
        raise typer.Exit


@command.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, help="Show the version and exit."
    ),
) -> None:
    pass


def main() -> None:
    print_in_any_encoding()
    try:
        with unwinding_on(signal.SIGTERM):
            command(prog_name="urnwise")
    except UrnwiseError as error:
        cause = getattr(error, "operator_detail", "")
        sys.exit(f"urnwise: {f'The database cannot be used: {cause}' if cause else error}")
    except OSError as error:
        sys.exit(f"urnwise: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
