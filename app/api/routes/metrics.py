from contextlib import suppress
from dataclasses import replace
from typing import Any

from fastapi import Request, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common.errors import Unavailable, WrongScope
from app.http.metrics import MEDIA_TYPE, Vitals
from app.store import deliveries
from app.store.database import Database
from app.store.health import HealthCheck
from app.store.jobs import jobs_by_status

routes = router("Service", "")
_TEXT: dict[int, Any] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}


@routes.get("/metrics", response_class=Response, **needs(Action.READ_METRICS, responses=_TEXT))
def read_metrics(service: TheService, caller: Caller, request: Request) -> Response:
    """Prometheus metrics of this instance, for an admin token that is not limited to a trial."""
    if not caller.covers(None):
        raise WrongScope("Metrics cover every trial. Use an admin token that is not limited to one.")
    return Response(
        request.app.state.metrics.text(_vitals(service.database, request.app.state.health)),
        media_type=MEDIA_TYPE,
    )


def _vitals(database: Database, health: HealthCheck) -> Vitals:
    vitals = Vitals(False, {}, {}, None)
    with suppress(Unavailable):
        with database.transaction() as connection:
            queue = deliveries.by_status(connection), deliveries.longest_wait(connection)
            vitals = Vitals(False, jobs_by_status(connection), *queue)
        health.require()
        vitals = replace(vitals, database_up=True)
    return vitals
