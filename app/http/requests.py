"""Reading a request within the stated limits, and working on it off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import ParamSpec, TypeVar

from starlette.requests import ClientDisconnect, Request

from app.common.errors import InvalidInput, TooLarge
from app.trials.service import Service


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def refuse_nul(request: Request) -> None:
    """PostgreSQL's text cannot hold a NUL, so none may reach a query."""
    if "\x00" in request.scope["path"] or b"%00" in request.scope["query_string"]:
        raise InvalidInput("", "the address holds a NUL character")


async def read_body(request: Request, most: int) -> bytes:
    """Stops reading as soon as the limit is passed."""
    limit = f"{most // 1_000_000} MB" if most >= 1_000_000 else f"{most // 1000} kB"
    too_large = TooLarge(f"The request's body is over the limit of {limit}.")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > most:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most:
                raise too_large
    except ClientDisconnect:
        raise InvalidInput("", "the request ended before its body did") from None
    return bytes(body)


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Starlette's own pool takes three turns of the loop for each call.
_THREADS = ThreadPoolExecutor(40, "request")


async def in_thread(
    work: Callable[Arguments, Result], *given: Arguments.args, **named: Arguments.kwargs
) -> Result:
    call = partial(copy_context().run, work, *given, **named)
    return await asyncio.get_running_loop().run_in_executor(_THREADS, call)
