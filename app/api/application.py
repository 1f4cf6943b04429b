"""The web application."""

from typing import Any, Literal

from fastapi import FastAPI
from pydantic import BaseModel

from app import __version__
from app.api import problems
from app.api.guard import TheService
from app.api.routes import (
    audit,
    exports,
    imports,
    jobs,
    looks,
    participants,
    planning,
    results,
    tokens,
    trials,
)
from app.http.headers import DefaultHeaders
from app.trials.service import Service
from app.web import console

DESCRIPTION = """Randomizes patients in adaptive clinical trials.

Send `Authorization: Bearer TOKEN`; each operation lists the roles that may call it in `x-roles`. Errors are
RFC 9457 problem documents, and a refused request changes nothing. Times are UTC."""


class Health(BaseModel):
    status: Literal["ok"]


def health(service: TheService) -> Health:
    """200 when the database answers. It needs no token."""
    service.database.ping()
    return Health(status="ok")


class Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        components = document["components"]
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        problem = problems.Problem.model_json_schema(ref_template="#/components/schemas/{model}")
        components["schemas"] |= {**problem.pop("$defs"), "Problem": problem}
        return document


def create_application(service: Service) -> FastAPI:
    app = Application(
        title="Urnwise",
        version=__version__,
        description=DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.add_middleware(DefaultHeaders)
    problems.install(app)
    app.get("/health", tags=["Service"], responses=problems.documented(503))(health)
    for module in (trials, participants, imports, results, looks, planning, exports, audit, jobs, tokens):
        app.include_router(module.routes)
    console.install(app)
    return app
