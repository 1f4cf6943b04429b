"""`urnwise worker`."""

import logging
import os
import signal
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from app.trials.service import Service

log = logging.getLogger("urnwise")


def worker(
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes per job; all cores by default.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="Run the batches on this Dask scheduler.")] = None,
) -> None:
    """Run queued jobs and send mail, with the same settings as `serve`, on this or another machine."""
    from app.cli.new_database import warn_if_new
    from app.http.logs import log_as_json
    from app.operations.startup import started
    from app.outbox.sender import sending
    from app.settings import Settings
    from app.simulation.executors import executor_for

    with executor_for(workers, scheduler):
        pass  # Found only later, a wrong option would fail every job in the queue.
    log_as_json()
    warn_if_new(settings := Settings(), log.warning)
    with started(settings) as installation, sending(installation.service):
        log.info("Urnwise is waiting for jobs")
        run_jobs(installation.service, workers, scheduler)


def run_jobs(service: "Service", workers: int | None, scheduler: str | None = None) -> None:
    """At the lowest priority, so that enrollment on the same machine never waits for a core."""
    from app.jobs.worker import Worker
    from app.simulation.executors import executor_for

    if os.name == "posix":
        os.nice(19)
    running = Worker(service, partial(executor_for, workers, scheduler))
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: running.stopping.set())
    try:
        running.run()
    except Exception:
        log.exception("The job worker failed")  # Python's own report would quote the message
        raise SystemExit(1) from None
