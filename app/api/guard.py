"""What happens before any route runs: the token, the role, then the body, in that order."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.responses import StreamingResponse

from app.accounts.permissions import Action, Actor
from app.accounts.tokens import authenticate
from app.api.problems import documented
from app.common.documents import MAX_BYTES, read_json, read_yaml
from app.common.errors import InvalidInput, NotSignedIn, listed
from app.common.on_demand import json_pieces
from app.common.text import one_line
from app.http.requests import in_thread, read_body, refuse_nul, service_of
from app.trials.service import Service

ON_BEHALF_OF = "X-On-Behalf-Of"
_CHUNK_BYTES = 500_000
_SMALL_BYTES = 10_000


def needs(action: Action, *statuses: int, **extra: Any) -> dict[str, Any]:
    """A route's arguments: the action that its caller must be allowed, and the further errors it can give."""
    header = {
        "name": ON_BEHALF_OF,
        "in": "header",
        "description": "The person that an integration acts for; the audit log keeps it",
        "schema": {"type": "string", "maxLength": 100},
    }
    return {
        "responses": documented(401, 403, 422, 503, *statuses) | extra.pop("responses", {}),
        "openapi_extra": {
            "x-action": action.name,
            "x-roles": list(action.roles),
            "security": [{"token": []}],
            "parameters": [header],
            **extra,
        },
    }


class _ParsedRequest(Request):
    """Gives FastAPI the document that our strict readers made, whatever the body's type was said to be."""

    def __init__(self, request: Request, document: Any) -> None:
        headers = [header for header in request.scope["headers"] if header[0] != b"content-type"]
        super().__init__({**request.scope, "headers": [*headers, (b"content-type", b"application/json")]})
        self._document = document

    async def body(self) -> bytes:
        return b"parsed"  # FastAPI asks for `json` only if there is a body

    async def json(self) -> Any:
        return self._document


class GuardedRoute(APIRoute):
    """A route that does not say what it needs fails when it is declared."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()
        action = Action[(self.openapi_extra or {})["x-action"]]

        def admit(request: Request) -> None:
            request.state.actor = actor = _sign_in(request)
            actor.require(action, request.path_params.get("trial"))
            refuse_nul(request)
            if request.query_params and not self.dependant.query_params:
                raise InvalidInput(
                    "", f"this route takes no parameters; remove {listed(request.query_params)}"
                )

        def admit_and_parse(request: Request, content: bytes) -> Any:
            admit(request)
            return _document(request, content)

        async def guarded(request: Request) -> Response:
            if self.body_field is None:
                await in_thread(admit, request)
                return await handler(request)
            if _is_small(request):  # one change of thread fewer
                document = await in_thread(admit_and_parse, request, await read_body(request, MAX_BYTES))
            else:  # nobody may make us read a large body before their token is checked
                await in_thread(admit, request)
                document = await in_thread(_document, request, await read_body(request, MAX_BYTES))
            return await handler(_ParsedRequest(request, document))

        return guarded


def router(tag: str, prefix: str = "/v1/trials/{trial}") -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=GuardedRoute,
        generate_unique_id_function=lambda route: route.name,
    )


def _sign_in(request: Request) -> Actor:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise NotSignedIn("Send a token in the header `Authorization: Bearer TOKEN`.")
    actor = authenticate(service_of(request), token.strip())
    person = request.headers.get(ON_BEHALF_OF, "").strip()
    return actor.acting_for(_person(person)) if person else actor


def _person(header: str) -> str:
    with suppress(UnicodeDecodeError):  # headers are read as Latin-1, but most clients send UTF-8
        header = header.encode("latin-1").decode()
    if len(header) > 100:
        raise InvalidInput(ON_BEHALF_OF, "must be at most 100 characters")
    try:
        return one_line(header)
    except ValueError as error:
        raise InvalidInput(ON_BEHALF_OF, str(error)) from None


def _is_small(request: Request) -> bool:
    length = request.headers.get("content-length", "")
    return length.isdecimal() and int(length) < _SMALL_BYTES


def _document(request: Request, content: bytes) -> Any:
    if not content.strip():
        return None
    return read_yaml(content) if "yaml" in request.headers.get("content-type", "") else read_json(content)


async def _service(request: Request) -> Service:
    return service_of(request)


async def _actor(request: Request) -> Actor:
    actor: Actor = request.state.actor
    return actor


def large(reply: BaseModel, status: int = 200) -> Response:
    """Writes the JSON in the route's thread. FastAPI would write it in the event loop, and stall every request."""
    chunks = [bytearray()]
    for piece in json_pieces(reply):
        if len(chunks[-1]) >= _CHUNK_BYTES:
            chunks.append(bytearray())
        chunks[-1] += piece
    if len(chunks) == 1:
        return Response(bytes(chunks[0]), status, media_type="application/json")
    # The server copies whatever it is handed, so a long reply goes in pieces.
    length = {"Content-Length": str(sum(map(len, chunks)))}
    return StreamingResponse(map(bytes, chunks), status, length, "application/json")


TheService = Annotated[Service, Depends(_service)]
Caller = Annotated[Actor, Depends(_actor)]
