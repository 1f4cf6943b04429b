"""Calls a route that takes a document, in one thread and with our own strict readers.

FastAPI still describes the route. Its own way of calling one changes threads three times, and reads JSON leniently.
"""

from collections.abc import Callable
from typing import Any, get_type_hints

from fastapi import Response
from fastapi.routing import APIRoute
from pydantic import TypeAdapter, ValidationError

from app.accounts.permissions import Actor
from app.api.problems import MAX_FAULTS
from app.common.errors import FieldError, InvalidInput
from app.common.model import invalid_input
from app.trials.service import Service


class DocumentCall:
    """The endpoint may take the service, the caller, the response, path parameters and one document."""

    def __init__(self, route: APIRoute) -> None:
        self._route = route
        self._endpoint: Callable[..., Any] = route.endpoint
        hints = get_type_hints(route.endpoint)
        self._reply = None if (returned := hints.pop("return")) is Response else TypeAdapter(returned)
        self._given = {name: kind for name, kind in hints.items() if kind in (Service, Actor, Response)}
        self._read = {name: TypeAdapter(kind) for name, kind in hints.items() if name not in self._given}
        (self._document,) = self._read.keys() - route.param_convertors.keys()

    def __call__(self, service: Service, actor: Actor, path: dict[str, Any], document: Any) -> Response:
        status = Response(status_code=self._route.status_code or 200)
        given = {Service: service, Actor: actor, Response: status}
        arguments = {name: given[kind] for name, kind in self._given.items()}
        arguments |= {name: self._checked(name, value, name) for name, value in path.items()}
        reply = self._endpoint(
            **arguments, **{self._document: self._checked(self._document, document, "body")}
        )
        if isinstance(reply, Response):
            return reply
        assert self._reply is not None
        content = self._reply.dump_json(
            reply, by_alias=True, exclude_unset=self._route.response_model_exclude_unset
        )
        return Response(content, status.status_code, media_type="application/json")

    def _checked(self, name: str, value: Any, whole: str) -> Any:
        try:
            return self._read[name].validate_python(value)
        except ValidationError as error:
            faults = invalid_input(
                error.errors(include_url=False, include_input=False)[:MAX_FAULTS], value
            ).faults
            raise InvalidInput.of(
                [FieldError(fault.field or whole, fault.message) for fault in faults]
            ) from None
