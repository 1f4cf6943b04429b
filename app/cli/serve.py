"""`urnwise serve`."""

from typing import Annotated

import typer

Host = Annotated[str, typer.Option(help="The address to listen on.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on; 0 picks a free one.")]


def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[int, typer.Option(min=1, max=64, help="Processes that answer requests.")] = 1,
    jobs: Annotated[bool, typer.Option(help="Run queued jobs too, in a low-priority process.")] = True,
) -> None:
    """Migrate the database and serve. On a new database, show the first admin token, once."""
    from app.accounts.tokens import first_admin_token
    from app.cli.operator import operator
    from app.cli.server import address_of, listen, run_server
    from app.operations.startup import started
    from app.settings import Settings

    with listen(host, port) as socket, started(Settings()) as installation:
        if issued := first_admin_token(installation.service, operator()):
            print(f"First admin token, shown only this once:\n\n  {issued.token}\n")
        print(f"Data folder: {installation.data_dir}")
        print(f"Urnwise is serving at {address_of(socket)}", flush=True)
        run_server(installation, socket, workers, jobs, quiet=False)
