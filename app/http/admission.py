"""Keeps one trial, or long reads, from taking all the threads and connections.

Each trial has a line, long reads share one, and the pieces of downloads share another. A request holds a place
only while the service works on it: after its body has arrived, and never while its reply is being sent.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.common.errors import Busy, Overloaded, Unavailable, UrnwiseError

PLACES = 2  # one request can be checked and read while another holds the trial's lock


class _Queue(asyncio.Semaphore):
    members = 0


class Queues:
    """First come, first served, at the cost of no thread. A line exists only while someone is in it."""

    def __init__(self) -> None:
        self._lines: dict[Hashable, _Queue] = {}

    def is_full(self, name: Hashable) -> bool:
        return name in self._lines and self._lines[name].locked()

    async def enter(self, name: Hashable, seconds: float | None) -> None:
        """Raises TimeoutError if no place comes free in time."""
        line = self._lines.get(name) or self._lines.setdefault(name, _Queue(PLACES))
        line.members += 1
        try:
            if line.locked():
                async with asyncio.timeout(seconds):
                    await line.acquire()
            else:
                await line.acquire()
        except BaseException:
            self._forget(name)
            raise

    def leave(self, name: Hashable) -> None:
        self._lines[name].release()
        self._forget(name)

    def _forget(self, name: Hashable) -> None:
        self._lines[name].members -= 1
        if not self._lines[name].members:
            del self._lines[name]


TRIAL_WAIT_SECONDS = 10.0
LONG_WAIT_SECONDS = 60.0
_SMALL_BYTES = 10_000
_LONG = "audit/verification|verify|(?:audit/)?bundle|(?:looks/[^/]+/)?report"
_PATHS = re.compile(
    rf"(?:/v1)?/trials/(?P<trial>[^/]+)(?:/(?P<long>{_LONG})|/.*)?|/v1/(?:power|boundaries)|/jobs/(?:report|compare)",
    re.DOTALL,
)


@dataclass
class Admission:
    app: ASGIApp
    may_wait: Callable[[Request, str | None], Awaitable[bool]]
    refusal: Callable[[Request, UrnwiseError], Response]
    lines: Queues = field(default_factory=Queues)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = _PATHS.fullmatch(scope["path"]) if scope["type"] == "http" else None
        if path is None:
            return await self.app(scope, receive, send)
        turn = _Turn(self, scope, receive, send, path["trial"], bool(path["long"] or not path["trial"]))
        try:
            await turn.begin()
        except Unavailable as error:
            return await self.refusal(Request(scope), error)(scope, receive, send)
        try:
            await self.app(scope, turn.receive, turn.send)
        finally:
            turn.leave()


@dataclass(slots=True)
class _Turn:
    admission: Admission
    scope: Scope
    _receive: Receive
    _send: Send
    trial: str | None
    is_long: bool
    _body: Message | None = None
    _body_is_due: bool = False
    _place: Hashable = None

    async def begin(self) -> None:
        if self.scope["method"] in ("POST", "PUT"):
            if not _has_small_body(self.scope):
                self._body_is_due = True  # the route reads it, once it has checked the token
                return
            self._body = await _whole_body(self._receive)
        await self._queue()

    async def receive(self) -> Message:
        if self._body is not None:
            message, self._body = self._body, None
            return message
        message = await self._receive()
        if self._body_is_due and message["type"] == "http.request" and not message.get("more_body"):
            self._body_is_due = False
            await self._queue()
        return message

    async def send(self, message: Message) -> None:
        self._body_is_due = False
        self.leave()
        await self._send(message)
        if message.get("more_body") or (
            "headers" in message and b"content-length" not in dict(message["headers"])
        ):
            await self._enter(self._line("downloads"), None)

    def leave(self) -> None:
        if self._place is not None:
            self.admission.lines.leave(self._place)
            self._place = None

    async def _queue(self) -> None:
        line = self._line("long reads") if self.is_long else self._line("trial", self.trial)
        if self.admission.lines.is_full(line) and not await self.admission.may_wait(
            Request(self.scope), self.trial
        ):
            return  # its route refuses it at once
        try:
            await self._enter(line, LONG_WAIT_SECONDS if self.is_long else TRIAL_WAIT_SECONDS)
        except TimeoutError:
            raise (Overloaded("too many long reads are waiting") if self.is_long else Busy()) from None

    async def _enter(self, line: Hashable, seconds: float | None) -> None:
        await self.admission.lines.enter(line, seconds)
        self._place = line

    def _line(self, *name: str | None) -> Hashable:
        return asyncio.get_running_loop(), name  # a line cannot be shared between event loops


def _has_small_body(scope: Scope) -> bool:
    headers = dict(scope["headers"])
    length = headers.get(b"content-length", b"0")
    return b"transfer-encoding" not in headers and length.isdigit() and int(length) < _SMALL_BYTES


async def _whole_body(receive: Receive) -> Message:
    body = b""
    while (message := await receive())["type"] == "http.request":
        body += message.get("body", b"")
        if not message.get("more_body"):
            return {"type": "http.request", "body": body}
    return message
