from typing import Annotated, Any, Literal

from fastapi import Query, Response
from pydantic import Field

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.audit.verification.findings import Verification
from app.common.paging import Page, TrialPage
from app.http.downloads import download, sends
from app.reports.exports import audit_csv
from app.store.chain import Event
from app.trials import audit
from app.trials.audit import AuditQuery, LogQuery
from app.trials.redactions import Redaction, RedactionRequest, redact
from app.trials.verification import verify_trial

routes = router("Audit", "/v1")
_DONE = {200: {"model": Redaction, "description": "It was done already"}}


class AuditFormat(AuditQuery):
    format: Literal["json", "csv"] = Field(
        "json", description="`csv` answers as `/audit/export` does; call that from a generated client"
    )


@routes.get(
    "/trials/{trial}/audit",
    response_model=TrialPage[Event],
    **needs(Action.READ_LOG, 404, responses=sends("csv")),
)
def read_audit(
    service: TheService, caller: Caller, trial: str, query: Annotated[AuditFormat, Query()]
) -> Any:
    """A trial's events, oldest first. `sealed` is null for a reader who may not see it."""
    if query.format == "csv":
        return export_audit(service, caller, trial, query)
    return audit.read_audit(service, caller, trial, query)


@routes.get(
    "/trials/{trial}/audit/export",
    response_class=Response,
    **needs(Action.READ_LOG, 404, responses=sends("csv")),
)
def export_audit(
    service: TheService, caller: Caller, trial: str, query: Annotated[AuditQuery, Query()]
) -> Response:
    """Every event that matches, as CSV and without paging."""
    view, events = audit.all_events(service, caller, trial, query)
    return download(view.trial, "audit.csv", audit_csv(view, events))


@routes.get("/trials/{trial}/audit/verification", **needs(Action.READ_LOG, 404))
def verify_audit(service: TheService, caller: Caller, trial: str) -> Verification:
    """Checks the chain, every probability and draw, and what is stored. The result tells nothing of arms."""
    return verify_trial(service, caller, trial)


@routes.get(
    "/trials/{trial}/audit/bundle",
    response_class=Response,
    **needs(Action.READ_LOG, 404, responses=sends("zip")),
)
def read_bundle(service: TheService, caller: Caller, trial: str) -> Response:
    """A ZIP for `urnwise verify`, holding only what its reader may see."""
    view, content = audit.write_bundle(service, caller, trial)
    return download(view.trial, "audit.zip", content)


@routes.post(
    "/trials/{trial}/redactions", status_code=201, **needs(Action.REDACT, 404, 409, 413, responses=_DONE)
)
def redact_text(
    service: TheService, caller: Caller, trial: str, request: RedactionRequest, response: Response
) -> Redaction:
    """Replaces a participant's id, or removes events' reasons, for good. It also works on a locked trial."""
    redaction, created = redact(service, caller, trial, request)
    response.status_code = 201 if created else 200
    return redaction


@routes.get("/audit", **needs(Action.READ_SERVICE_LOG))
def read_service_log(service: TheService, caller: Caller, query: Annotated[LogQuery, Query()]) -> Page[Event]:
    """Events outside any trial: tokens made and revoked, jobs submitted and cancelled."""
    return audit.read_service_log(service, caller, query)
