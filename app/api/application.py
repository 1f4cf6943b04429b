"""The web application."""

from typing import Any, Literal

from fastapi import FastAPI, Request
from pydantic import BaseModel
from starlette.types import ASGIApp

from app import __version__
from app.api import problems
from app.api.credentials import Credentials
from app.api.head import HeadAsGet
from app.api.refusals import RefusalLog
from app.api.routes import (
    audit,
    conduct,
    jobs,
    looks,
    metrics,
    participants,
    planning,
    results,
    subscriptions,
    tokens,
    trials,
    users,
)
from app.http.admission import Admission
from app.http.metrics import Metrics
from app.http.observing import RequestObserver
from app.store.health import HealthCheck
from app.trials.service import Service
from app.web import console

DESCRIPTION = """Randomizes patients in adaptive clinical trials.

Send `Authorization: Bearer TOKEN`; each operation lists the roles that may call it in `x-roles`. Errors are
RFC 9457 problem documents, and a refused request changes nothing. Times are UTC."""


class Health(BaseModel):
    status: Literal["ok"]


def health(request: Request) -> Health:
    """200 when a site could enroll; otherwise 503, with the reason in `detail`. It needs no token."""
    request.app.state.health.require()
    return Health(status="ok")


class Application(FastAPI):
    def build_middleware_stack(self) -> ASGIApp:
        # Outside the handler of failures, so that a 500 has its headers and its line too.
        return RequestObserver(super().build_middleware_stack(), self.state.metrics, problems.error_in)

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
        # Its traces and logs would carry addresses and errors' messages, which can hold patients' data.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.state.metrics = Metrics()
    app.state.health = HealthCheck(service)
    app.add_middleware(Admission, may_wait=Credentials(service).may_wait, refusal=problems.refusal)
    app.add_middleware(RefusalLog, service=service)
    app.add_middleware(HeadAsGet)
    problems.install(app)
    app.get("/health", tags=["Service"], responses=problems.documented(503))(health)
    # One flat list with enrollment first: nested routers are searched twice for every request.
    for module in (
        participants,
        trials,
        conduct,
        results,
        looks,
        planning,
        audit,
        subscriptions,
        jobs,
        tokens,
        users,
        metrics,
    ):
        app.router.routes += module.routes.routes
    console.install(app)
    return app
