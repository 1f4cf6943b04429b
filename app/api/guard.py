"""What happens before any route runs: the token, the role, then the body, in that order."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool

from app.api.problems import documented
from app.definition.documents import MOST_BYTES, read_json, read_yaml
from app.definition.errors import InvalidInput, listed
from app.definition.text import one_line
from app.http.requests import read_body, refuse_nul, service_of
from app.trials.access import Action, Actor
from app.trials.errors import NotSignedIn
from app.trials.service import Service
from app.trials.tokens import authenticate

ON_BEHALF_OF = "X-On-Behalf-Of"
_INLINE_BYTES = 10_000  # a larger document is parsed off the event loop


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


class GuardedRoute(APIRoute):
    """A route that does not say what it needs fails when it is declared."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()
        action = Action[(self.openapi_extra or {})["x-action"]]

        async def guarded(request: Request) -> Response:
            request.state.actor = actor = await _sign_in(request)
            actor.require(action, request.path_params.get("trial"))
            refuse_nul(request)
            if request.query_params and not self.dependant.query_params:
                raise InvalidInput(
                    "", f"this route takes no parameters; remove {listed(request.query_params)}"
                )
            return await handler(await _with_document(request) if self.body_field else request)

        return guarded


def router(tag: str, prefix: str = "/v1/trials/{trial}") -> APIRouter:
    return APIRouter(prefix=prefix, tags=[tag], route_class=GuardedRoute)


async def _sign_in(request: Request) -> Actor:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise NotSignedIn("Send a token in the header `Authorization: Bearer TOKEN`.")
    actor = await run_in_threadpool(authenticate, service_of(request), token.strip())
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


class _ParsedRequest(Request):
    """Hands FastAPI a document that our own strict readers have parsed."""

    def __init__(self, request: Request, content: bytes, document: Any) -> None:
        headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
        super().__init__({**request.scope, "headers": [*headers, (b"content-type", b"application/json")]})
        self._content, self._document = content, document

    async def body(self) -> bytes:
        return self._content

    async def json(self) -> Any:
        return self._document


async def _with_document(request: Request) -> Request:
    content = await read_body(request, MOST_BYTES)
    if not content.strip():
        return _ParsedRequest(request, b"", None)
    read = read_yaml if "yaml" in request.headers.get("content-type", "") else read_json
    document = read(content) if len(content) < _INLINE_BYTES else await run_in_threadpool(read, content)
    return _ParsedRequest(request, content, document)


async def _service(request: Request) -> Service:
    return service_of(request)


async def _actor(request: Request) -> Actor:
    actor: Actor = request.state.actor
    return actor


TheService = Annotated[Service, Depends(_service)]
Caller = Annotated[Actor, Depends(_actor)]
