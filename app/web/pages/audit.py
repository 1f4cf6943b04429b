"""The auditor's pages: the logs, a participant's history, verification and the bundle."""

from datetime import time
from typing import Any, TypeVar

from fastapi import Response

from app.accounts.permissions import Action
from app.audit.payload import EVENT_TYPES, ParticipantEvent, ServiceEvent
from app.audit.verification.findings import Verification
from app.common.errors import InvalidInput, quoted
from app.common.paging import Page
from app.common.times import now
from app.http.downloads import download, file_name
from app.reports.exports import audit_csv
from app.store.chain import Event
from app.trials.audit import AuditQuery, LogQuery, all_events, read_audit, read_service_log, write_bundle
from app.trials.verification import verify_trial
from app.web.checks import CHECKS
from app.web.context import RequestContext
from app.web.entries import entry_of
from app.web.guard import Context, needs, router

routes = router("")
Query = TypeVar("Query", bound=LogQuery)
_FILTERS = ("type", "participant", "actor", "site", "since", "until", "order")
_PAGE_LENGTH = 50
_BUNDLE = "audit.zip"


@routes.get("/trials/{trial}/audit", **needs(Action.READ_LOG))
def trial_log(ctx: Context) -> Response:
    page = None
    with ctx.attempt():
        page = read_audit(ctx.service, ctx.actor, ctx.trial.id, _query(ctx, AuditQuery))
    return _log_page(ctx, "audit/trial_log.html", page)


@routes.get("/trials/{trial}/audit.csv", **needs(Action.READ_LOG))
def trial_log_as_csv(ctx: Context) -> Response:
    view, events = all_events(ctx.service, ctx.actor, ctx.trial.id, _query(ctx, AuditQuery))
    return download(view.trial, "audit.csv", audit_csv(view, events))


@routes.get("/log", **needs(Action.READ_SERVICE_LOG))
def service_log(ctx: Context) -> Response:
    page = None
    with ctx.attempt():
        page = read_service_log(ctx.service, ctx.actor, _query(ctx, LogQuery))
    return _log_page(ctx, "audit/service_log.html", page, of_service=True)


@routes.get("/trials/{trial}/history", **needs(Action.READ_LOG))
def history(ctx: Context) -> Response:
    page = None
    if participant := ctx.text("id"):
        with ctx.attempt():
            query = ctx.parameters(AuditQuery, participant=participant)
            page = read_audit(ctx.service, ctx.actor, ctx.trial.id, query)
            if not page.items:
                raise InvalidInput("id", f"nobody with the id {quoted(participant)} is in this trial's log")
    return _log_page(ctx, "audit/history.html", page)


def _query(ctx: RequestContext, model: type[Query]) -> Query:
    since, until = ctx.moment("since", time.min), ctx.moment("until", time.max)
    if since and until and until < since:
        raise InvalidInput("until", "is before the first day")
    defaults: dict[str, Any] = {"order": "newest", "limit": _PAGE_LENGTH} | ctx.filled("order", "limit")
    return ctx.parameters(model, **defaults, type=[*ctx.filled("type").values()], since=since, until=until)


def _log_page(
    ctx: RequestContext, template: str, page: Page[Event] | None, of_service: bool = False
) -> Response:
    kinds = [
        kind
        for kind in EVENT_TYPES.values()
        if (of_service or kind.in_trial_logs if issubclass(kind, ServiceEvent) else not of_service)
    ]
    kinds.sort(key=lambda kind: not issubclass(kind, ParticipantEvent))
    return ctx.page(
        template,
        page=page,
        entries=[entry_of(event, ctx.zone) for event in page.items] if page else [],
        kinds=[(kind.type_name, kind.label) for kind in kinds],
        chosen=ctx.filled(*_FILTERS),
    )


@routes.get("/trials/{trial}/verify", **needs(Action.READ_LOG))
def verify_form(ctx: Context) -> Response:
    return _verify_page(ctx, None)


@routes.post("/trials/{trial}/verify", **needs(Action.READ_LOG))
def verify(ctx: Context) -> Response:
    """It changes nothing, but it is too much work for a link that a browser may fetch ahead."""
    return _verify_page(ctx, verify_trial(ctx.service, ctx.actor, ctx.request.path_params["trial"]))


def _verify_page(ctx: RequestContext, result: Verification | None) -> Response:
    name = file_name(ctx.trial, _BUNDLE)
    unused = {"head", "redactions"} - set(result.checks if result else ())
    checks = {check: words for check, words in CHECKS.items() if check not in unused}
    return ctx.page("audit/verify.html", result=result, at=now(), checks=checks, bundle_name=name)


@routes.get("/trials/{trial}/bundle", **needs(Action.READ_LOG))
def bundle(ctx: Context) -> Response:
    view, content = write_bundle(ctx.service, ctx.actor, ctx.trial.id)
    return download(view.trial, _BUNDLE, content)
