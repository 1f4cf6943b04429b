from typing import Annotated

from fastapi import Query

from app.api.guard import Caller, TheService, needs, router
from app.store.chain import Event
from app.trials import audit
from app.trials.access import Action
from app.trials.audit import AuditQuery, LogQuery
from app.trials.paging import Page

routes = router("Audit", "/v1")


@routes.get("/trials/{trial}/audit", **needs(Action.READ_LOG, 404))
def read_audit(
    service: TheService, caller: Caller, trial: str, query: Annotated[AuditQuery, Query()]
) -> Page[Event]:
    """A trial's events, oldest first. `sealed` is null for a reader who may not see it."""
    return audit.read_audit(service, caller, trial, query)


@routes.get("/audit", **needs(Action.READ_SERVICE_LOG))
def read_service_log(service: TheService, caller: Caller, query: Annotated[LogQuery, Query()]) -> Page[Event]:
    """Events outside any trial: tokens made and revoked."""
    return audit.read_service_log(service, caller, query)
