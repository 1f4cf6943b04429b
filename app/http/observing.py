"""Gives each request its id, the headers of every reply, its log line and its count."""

import logging
import math
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPMethod
from time import perf_counter
from typing import Any

from starlette.routing import Match
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.common.errors import Busy, Overloaded, Unavailable, UrnwiseError
from app.http.logs import REQUEST_ID, log
from app.http.metrics import Metrics

# Replies hold assignments, so nothing may keep a copy unless its route says so.
DEFAULTS = {b"cache-control": b"no-store", b"x-content-type-options": b"nosniff"}
_REQUEST_ID = b"x-request-id"
_WELL_FORMED = re.compile(rb"(?!.*uw_)[\w.-]{1,64}")  # it is logged, so it may not be a token


def request_id_of(scope: Scope) -> str:
    given: bytes = dict(scope["headers"]).get(_REQUEST_ID, b"")
    return given.decode() if _WELL_FORMED.fullmatch(given) else secrets.token_hex(16)


def add_headers(start: Message, request_id: str) -> None:
    headers = start.get("headers", ())
    present = dict(headers)
    missing = [header for header in DEFAULTS.items() if header[0] not in present]
    if start["status"] == 503:
        missing.append((b"retry-after", b"2"))
    start["headers"] = [*headers, *missing, (_REQUEST_ID, request_id.encode())]


# A method can do more work for one arm than for another, so no finer time is recorded.
STEP_MS = 10
_METHODS = frozenset(method.value for method in HTTPMethod)
_CAUSES: dict[type, str] = {Busy: "trial-busy", Overloaded: "overloaded"}


@dataclass
class RequestObserver:
    app: ASGIApp
    metrics: Metrics
    error_in: Callable[[Scope], UrnwiseError | None]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        started, status, request_id = perf_counter(), 500, request_id_of(scope)
        REQUEST_ID.set(request_id)  # never reset: the server logs a failure after this call has ended

        async def noting(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                add_headers(message, request_id)
            await send(message)

        try:
            await self.app(scope, receive, noting)
        finally:
            self._record(scope, status, STEP_MS * math.ceil((perf_counter() - started) * 1000 / STEP_MS))

    def _record(self, scope: Scope, status: int, duration_ms: int) -> None:
        method, route = scope["method"] if scope["method"] in _METHODS else "OTHER", _template(scope)
        self.metrics.count((method, route, status), duration_ms / 1000)
        fields = {"method": method, "route": route, "status": status, "duration_ms": duration_ms}
        if status == 503:
            fields |= _why(self.error_in(scope))
            self.metrics.unavailable.labels(fields["cause"]).inc()
        level = logging.WARNING if status >= 500 else logging.INFO
        if log.isEnabledFor(level):  # `log.log` would also search the stack for its caller
            log.handle(log.makeRecord(log.name, level, "", 0, "request", (), None, extra={"fields": fields}))


def _why(error: UrnwiseError | None) -> dict[str, str]:
    detail = (error.operator_detail or str(error)) if isinstance(error, Unavailable) else type(error).__name__
    return {"cause": _CAUSES.get(type(error), "database"), "detail": detail}


def _template(scope: Scope) -> str:
    """Never the path itself, which can hold a participant's id."""
    route: Any = scope.get("route") or _route_for(scope)
    return str(getattr(route, "path_format", "unmatched"))


def _route_for(scope: Scope) -> object:
    """For a request that was refused before it was routed."""
    routes = scope["app"].routes
    return next((route for route in routes if route.matches(scope)[0] == Match.FULL), None)
