"""A real server, and HTTP clients light enough not to be what is measured."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from app.accounts.tokens import TokenRequest, issue_as_operator
from app.trials.service import Service
from benchmarks.trials import ADMIN

Request = tuple[str, str, Any]  # method, path, and JSON or a file's text
_ids = count()


@dataclass
class Timings:
    seconds: float
    latencies: list[float]

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.seconds

    def milliseconds(self, percentile: float = 50) -> float:
        return float(np.percentile(self.latencies, percentile)) * 1000


@dataclass
class Server:
    pid: int
    port: int
    tokens: dict[str, str]

    def run(self, role: str, clients: list[Callable[[], Request]], requests: int) -> Timings:
        """Each client sends this many requests, one after another, on its own connection."""
        start = time.perf_counter()
        with ThreadPoolExecutor(len(clients)) as threads:
            each = list(
                threads.map(lambda client: self._client(self.tokens[role], client, requests), clients)
            )
        return Timings(time.perf_counter() - start, [latency for own in each for latency in own])

    def peak_megabytes(self) -> float:
        """Of the process that answers, when there is one worker."""
        return peak_megabytes(self.pid)

    def _client(self, token: str, next_request: Callable[[], Request], requests: int) -> list[float]:
        latencies = []
        with socket.create_connection(("127.0.0.1", self.port)) as line, line.makefile("rb") as replies:
            for _ in range(requests):
                method, path, document = next_request()
                body = json.dumps(document) if isinstance(document, dict) else document or ""
                head = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n"
                start = time.perf_counter()
                line.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
                _read_reply(replies)
                latencies.append(time.perf_counter() - start)
        return latencies


def _read_reply(replies: BinaryIO) -> None:
    status, *headers = iter(lambda: replies.readline().strip(), b"")
    lengths = [int(header[15:]) for header in headers if header.startswith(b"content-length:")]
    body = replies.read(lengths[0]) if lengths else b""
    assert status.startswith(b"HTTP/1.1 20"), (status, body)
    while not lengths and len(replies.read(int(replies.readline(), 16) + 2)) > 2:
        pass  # a chunk of a download


def peak_megabytes(pid: int | str = "self") -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def enrolling(trial: str, strata: int = 5) -> Callable[[], Request]:
    def request() -> Request:
        number = next(_ids)
        document = {"id": f"E{number}", "covariates": {"group": str(number % strata)}}
        return "POST", f"/v1/trials/{trial}/participants", document

    return request


@contextmanager
def serving(service: Service, workers: int = 1) -> Iterator[Server]:
    """`urnwise serve` as it ships, request log included."""
    roles = ("site", "statistician")
    tokens = {
        role: issue_as_operator(service, ADMIN, TokenRequest(name=role, role=role)).token for role in roles
    }
    settings = {"URNWISE_DATABASE_URL": service.database.url, "URNWISE_MASTER_KEY": service.master_key.text}
    command = [sys.executable, "-m", "app", "serve", "--port", "0", "--no-jobs", "--workers", str(workers)]
    with subprocess.Popen(
        command, env=os.environ | settings, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            assert process.stdout is not None
            port = next(int(line.rpartition(":")[2]) for line in process.stdout if "serving at" in line)
            yield Server(process.pid, port, tokens)
        finally:
            process.terminate()
