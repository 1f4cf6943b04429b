"""Errors as RFC 9457 problem documents."""

from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.types import Scope

from app.common.errors import FieldError, InvalidInput, UrnwiseError, classify
from app.common.model import invalid_input
from app.web.guard import page_for

MEDIA_TYPE = "application/problem+json"
MAX_FAULTS = 200
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}}
_MEANINGS = {
    401: "No valid token",
    403: "Wrong role or scope",
    404: "Not found",
    409: "Conflict with the trial's state",
    413: "Too large",
    422: "Bad input; nothing was changed",
    503: "The database is away or the trial is busy; send the same request again",
}


class Fault(BaseModel):
    # A FieldError, under the name that generated clients know.
    field: str
    message: str


class Problem(BaseModel):
    type: str = Field(description="Stable for each cause, such as `urn:urnwise:problem:trial-not-open`")
    title: str
    status: int
    detail: str = Field(description="The cause and the mend")
    errors: list[Fault] = Field(
        description=f"For bad input: up to {MAX_FAULTS} fields and what is wrong with each"
    )


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in sorted(statuses)}


def problem(
    status: int,
    cause: str,
    detail: str,
    faults: list[FieldError] | None = None,
    headers: dict[str, str] | None = None,
) -> Response:
    document = Problem(
        type=f"urn:urnwise:problem:{cause}",
        title=cause.replace("-", " ").capitalize(),
        status=status,
        detail=detail,
        errors=[Fault(field=fault.field, message=fault.message) for fault in (faults or [])[:MAX_FAULTS]],
    )
    return Response(document.model_dump_json(), status, _HEADERS.get(status, headers), MEDIA_TYPE)


def refusal(request: Request, error: UrnwiseError) -> Response:
    request.state.error = error
    status, cause = classify(error)
    if status == 503 and _is_a_person(request) and request.scope["path"].startswith("/trials/"):
        return page_for(request, status, str(error))
    return problem(status, cause, str(error), error.faults if isinstance(error, InvalidInput) else None)


def error_in(scope: Scope) -> UrnwiseError | None:
    """Why the API or the console refused this request."""
    state = scope.get("state", {})
    error: UrnwiseError | None = state.get("error") or (state["ctx"].error if "ctx" in state else None)
    return error


def install(app: FastAPI) -> None:
    @app.exception_handler(UrnwiseError)
    async def refused(request: Request, error: UrnwiseError) -> Response:
        return refusal(request, error)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        given = {"body": error.body, "query": dict(request.query_params), "path": request.path_params}
        errors = error.errors()[:MAX_FAULTS]
        if errors[0]["loc"][0] == "path":  # a body sent to a wrong address is not judged
            errors = [found for found in errors if found["loc"][0] != "body"]
        faults = [
            fault if fault.field else FieldError("body", fault.message)
            for found in errors
            for fault in invalid_input(
                [{**found, "loc": found["loc"][1:]}], given.get(found["loc"][0])
            ).faults
        ]
        return await refused(request, InvalidInput.of(list(dict.fromkeys(faults))))

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        if _is_a_person(request):
            return page_for(request, error.status_code, "There is no such page.")
        cause = HTTPStatus(error.status_code).phrase.lower().replace(" ", "-")
        detail = f"{error.detail}. /openapi.json lists the routes and their methods."
        return problem(error.status_code, cause, detail, headers=dict(error.headers or {}))

    @app.exception_handler(Exception)
    async def failed(request: Request, error: Exception) -> Response:
        words = "The service failed. Sending the same request again is safe."
        return (
            page_for(request, 500, words) if _is_a_person(request) else problem(500, "internal-error", words)
        )


def _is_a_person(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/v1/")
