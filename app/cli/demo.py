"""`urnwise demo`."""

import signal
from pathlib import Path
from tempfile import TemporaryDirectory

from app.cli.serve import Port
from app.cli.signals import unwinding_on

_INTRODUCTION = """\
Two rehearsal trials are under way. Their patients are synthetic and their history is dated over past months.
Ctrl-C stops the demo and deletes everything in it.

Open a link to sign in, or send its token to the API.
"""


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
            Settings(data_dir=Path(folder), database_url=None, master_key=None, atomic_page_writes=False)
        ) as installation,
    ):
        print(f"Preparing the demo in {folder}", flush=True)
        sign_ins, address = stage(installation.service, operator()), address_of(socket)
        print(f"\n{_INTRODUCTION}")
        for issued, invitation in sign_ins:
            print(
                f"{issued.role}: {invitation}\n  {issued.token}\n  {address}/sign-in#token={issued.token}\n"
            )
        print(f"Urnwise is serving at {address}", flush=True)
        run_server(installation, socket, workers=1)
