"""Runs the web application's processes, and keeps the embedded database and the job worker up beside them."""

import ctypes
import logging
import multiprocessing
import os
import platform
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from multiprocessing.process import BaseProcess
from typing import TYPE_CHECKING

import uvicorn
from uvicorn.supervisors import Multiprocess

from app.cli.signals import ignore_hangup, keeping_hangup
from app.cli.worker import run_jobs
from app.common.errors import UrnwiseError
from app.common.identity_provider import IdentityProvider
from app.common.mail import MailServer
from app.http.logs import log_as_json
from app.operations.startup import Installation
from app.outbox.sender import mail_warnings, sending
from app.store.database import Database, setting_warnings
from app.store.master_key import MasterKey
from app.trials.service import Service

if TYPE_CHECKING:
    from fastapi import FastAPI

log = logging.getLogger("urnwise")
DRAIN_SECONDS = 20
# An enrollment gives up the interpreter at each query, and a long computation keeps it this long each time.
_SWITCH_SECONDS = 0.001


def listen(host: str, port: int) -> socket.socket:
    """Before anything else, so that a port in use is refused before a one-time token is shown."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise UrnwiseError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


@dataclass(frozen=True)
class _Child:
    """What a child process runs. It travels by pipe, so the key is in no environment."""

    database_url: str = field(repr=False)
    master_key: str = field(repr=False)
    mail_server: MailServer | None
    identity_provider: IdentityProvider | None
    public_url: str | None
    quiet: bool

    def application(self) -> "FastAPI":
        from app.api.application import create_application

        _share_one_heap()
        app = create_application(self._service())
        sys.setswitchinterval(_SWITCH_SECONDS)
        log.info("Worker %d is ready", os.getpid())
        return app

    def jobs(self) -> None:
        run_jobs(self._service(), workers=1)

    def _service(self) -> Service:
        log_as_json(self.quiet)
        _stop_with_parent()
        return Service(
            Database(self.database_url),
            MasterKey(self.master_key),
            mail_server=self.mail_server,
            identity_provider=self.identity_provider,
            public_url=self.public_url,
        )


def _share_one_heap() -> None:
    """glibc gives each thread its own heap, so what one large request freed would be of no use to the next."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(-8, 1)  # M_ARENA_MAX


def _stop_with_parent() -> None:
    """A child that outlived a killed parent would hold the port against the next start."""
    parent = multiprocessing.parent_process()

    def watch() -> None:
        assert parent is not None
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)

    if parent is not None:
        ignore_hangup()  # the parent gets it too, and lets the work under way finish
        threading.Thread(target=watch, daemon=True).start()


class _JobProcess:
    def __init__(self, child: _Child) -> None:
        self._child = child
        self._process: BaseProcess | None = None

    def ensure_running(self) -> None:
        if self._process is None or not self._process.is_alive():
            self._process = multiprocessing.get_context("spawn").Process(target=self._child.jobs)
            self._process.start()

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.join(5)
            self._process.kill()
            self._process.join()


def run_server(
    installation: Installation, listener: socket.socket, workers: int, jobs: bool = True, quiet: bool = True
) -> None:
    """`quiet` logs only errors."""
    log_as_json(quiet)
    service = installation.service
    for warning in [*setting_warnings(service.database), *mail_warnings(service)]:
        log.warning(warning)
    service.database.close()
    child = _Child(
        service.database.url,
        service.master_key.text,
        service.mail_server,
        service.identity_provider,
        service.public_url,
        quiet,
    )
    config = uvicorn.Config(
        child.application,
        factory=True,
        workers=workers,
        http="h11",  # httptools drops the body of a request that offers an upgrade, as Java's client does
        ws="none",
        access_log=False,  # addresses hold participants' ids
        log_config=None,
        log_level="warning",
        server_header=False,
        timeout_keep_alive=75,  # longer than clients and proxies keep one, so that none is closed under them
        timeout_worker_healthcheck=30,  # on a busy machine a worker's imports can outlast the default
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )
    with ExitStack() as stack:
        if installation.embedded:
            stack.enter_context(_kept_running("The embedded database", installation.embedded.ensure_running))
        stack.enter_context(sending(service))
        if jobs:
            job_process = _JobProcess(child)
            stack.callback(job_process.stop)
            stack.enter_context(_kept_running("The job worker", job_process.ensure_running))
        if workers > 1:
            # Each worker keeps its counts in a file there, and whichever is asked adds them up.
            counts = stack.enter_context(tempfile.TemporaryDirectory(prefix="urnwise-metrics-"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = counts
            with keeping_hangup():  # uvicorn would restart the workers, which hides an unread new master key
                supervisor = Multiprocess(config, sockets=[listener])
            supervisor.run()
            return
        server = uvicorn.Server(config)
        # uvicorn raises the signal again once it has drained; by default that would end us before the clean-up.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        server.run([listener])


@contextmanager
def _kept_running(what: str, ensure_running: Callable[[], None]) -> Iterator[None]:
    stopping = threading.Event()

    def watch() -> None:
        while not stopping.wait(1):
            try:
                ensure_running()
            except (UrnwiseError, OSError) as error:
                log.error("%s is down and did not restart: %s", what, error)

    watchdog = threading.Thread(target=watch, daemon=True)
    watchdog.start()
    try:
        yield
    finally:
        stopping.set()
        watchdog.join()
