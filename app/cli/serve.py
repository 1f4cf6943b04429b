"""`urnwise serve` and `urnwise demo`."""

import re
import signal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from app.cli.signals import unwinding_on

Host = Annotated[str, typer.Option(help="The address to listen on.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on; 0 picks a free one.")]
_EVERY_ADDRESS = re.compile(r"//(0\.0\.0\.0|\[::\])")
_INTRODUCTION = """\
Two rehearsal trials are under way. Their patients are synthetic and their history is dated over past months.
Ctrl-C stops the demo and deletes everything in it.

Open a link to sign in, or send its token to the API.
"""


def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[int, typer.Option(min=1, max=64, help="Processes that answer requests.")] = 1,
    jobs: Annotated[bool, typer.Option(help="Run queued jobs too, in a low-priority process.")] = True,
) -> None:
    """Migrate the database and serve. On a new database, show a set-up link, and the first admin token once."""
    from app.accounts.first_people import set_up_link
    from app.accounts.tokens import first_admin_token
    from app.cli.operator import operator
    from app.cli.server import address_of, listen, run_server
    from app.operations.startup import started
    from app.settings import Settings

    with listen(host, port) as socket, started(Settings()) as installation:
        service = installation.service
        service.public_url = service.public_url or _EVERY_ADDRESS.sub("//localhost", address_of(socket))
        if link := set_up_link(service):
            print(f"To set up the first people, open this link within 24 hours:\n\n  {link}\n")
        if issued := first_admin_token(service, operator()):
            print(f"First admin token, shown only this once:\n\n  {issued.token}\n")
        print(f"Data folder: {installation.data_dir}")
        print(f"Urnwise is serving at {address_of(socket)}", flush=True)
        run_server(installation, socket, workers, jobs, quiet=False)


def demo(port: Port = 8000) -> None:
    """Serve a throwaway copy with example trials under way, and print a sign-in for each role."""
    from app.cli.operator import operator
    from app.cli.server import address_of, listen, run_server
    from app.operations.demo import stage
    from app.operations.startup import started
    from app.settings import Settings

    with (
        unwinding_on(signal.SIGINT, signal.SIGTERM),
        listen("127.0.0.1", port) as socket,
        TemporaryDirectory(prefix="urnwise-demo-") as folder,
        # Each setting is given, so that none comes from the environment of a real service.
        started(
            Settings(
                data_dir=Path(folder),
                database_url=None,
                master_key=None,
                atomic_page_writes=False,
                public_url=None,
                smtp_url=None,
                oidc_issuer=None,
                oidc_client_id=None,
                oidc_client_secret=None,
            )
        ) as installation,
    ):
        print(f"Preparing the demo in {folder}", flush=True)
        sign_ins, address = stage(installation.service, operator()), address_of(socket)
        installation.service.public_url = address
        print(f"\n{_INTRODUCTION}")
        for issued, invitation in sign_ins:
            print(
                f"{issued.role}: {invitation}\n  {issued.token}\n  {address}/sign-in#token={issued.token}\n"
            )
        print(f"Urnwise is serving at {address}", flush=True)
        run_server(installation, socket, workers=1)
