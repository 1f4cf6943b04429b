"""Runs the web application's processes, and keeps the embedded database up beside them."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import uvicorn
from fastapi import FastAPI
from uvicorn.supervisors import Multiprocess

from app.api.application import create_application
from app.definition.errors import UrnwiseError
from app.store.database import Database
from app.store.embedded import EmbeddedServer
from app.store.master_key import MasterKey
from app.trials.service import Service
from app.trials.startup import Installation

log = logging.getLogger("urnwise")
DRAIN_SECONDS = 20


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
class _Worker:
    """Builds the application inside a worker. It travels by pipe, so the key is in no environment."""

    database_url: str = field(repr=False)
    master_key: str = field(repr=False)

    def __call__(self) -> FastAPI:
        stop_with_parent()
        app = create_application(Service(Database(self.database_url), MasterKey(self.master_key)))
        print(f"Worker {os.getpid()} is ready", file=sys.stderr, flush=True)
        return app


def stop_with_parent() -> None:
    """A worker that outlived a killed parent would hold the port against the next start."""
    parent = multiprocessing.parent_process()

    def watch() -> None:
        assert parent is not None
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)

    if parent is not None:
        threading.Thread(target=watch, daemon=True).start()


def run_server(installation: Installation, listener: socket.socket, workers: int) -> None:
    service = installation.service
    service.database.close()
    config = uvicorn.Config(
        _Worker(service.database.url, service.master_key.text),
        factory=True,
        workers=workers,
        access_log=False,  # addresses hold participants' ids
        log_level="warning",
        server_header=False,
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )
    # uvicorn raises the signal again once it has drained; by default that would end us before the clean-up.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    with _kept_running(installation.embedded):
        if workers == 1:
            uvicorn.Server(config).run([listener])
        else:
            Multiprocess(config, sockets=[listener]).run()


@contextmanager
def _kept_running(embedded: EmbeddedServer | None) -> Iterator[None]:
    stopping = threading.Event()

    def watch() -> None:
        while embedded is not None and not stopping.wait(1):
            try:
                embedded.ensure_running()
            except (UrnwiseError, OSError) as error:
                log.error("The embedded database is down and did not restart: %s", error)

    watchdog = threading.Thread(target=watch, daemon=True)
    watchdog.start()
    try:
        yield
    finally:
        stopping.set()
        watchdog.join()
