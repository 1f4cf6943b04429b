"""Reading a request within the stated limits."""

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
    too_large = TooLarge(f"The request's body is over the limit of {most // 1_000_000} MB.")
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
