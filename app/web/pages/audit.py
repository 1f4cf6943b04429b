"""The auditor's pages: the logs, a participant's history, verification and the bundle."""

from datetime import UTC, date, datetime, time
from typing import Any, TypeVar

from fastapi import Response

from app.definition.errors import InvalidInput, quoted
from app.definition.times import now
from app.http.downloads import download, file_name
from app.reports.bundle import write_bundle
from app.reports.exports import audit_csv
from app.store.chain import Event
from app.trials.access import Action
from app.trials.audit import AuditQuery, LogQuery, all_events, read_audit, read_service_log
from app.trials.events import EventType
from app.trials.paging import Page
from app.trials.verification.findings import Verification
from app.trials.verification.stored import verify_trial
from app.web.checks import CHECKS
from app.web.entries import SERVICE_KINDS, TRIAL_KINDS, Kind, entry_of
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router("")
Query = TypeVar("Query", bound=LogQuery)
_FILTERS = ("type", "participant", "actor", "site", "since", "until", "order")
_PAGE_LENGTH = 50
_BUNDLE = "audit.zip"


@routes.get("/trials/{trial}/audit", **needs(Action.READ_LOG))
def trial_log(visit: TheVisit) -> Response:
    page = None
    with visit.attempt():
        page = read_audit(visit.service, visit.actor, visit.trial.id, _query(visit, AuditQuery))
    return _log_page(visit, "audit/trial_log.html", page, TRIAL_KINDS)


@routes.get("/trials/{trial}/audit.csv", **needs(Action.READ_LOG))
def trial_log_as_csv(visit: TheVisit) -> Response:
    view, events = all_events(visit.service, visit.actor, visit.trial.id, _query(visit, AuditQuery))
    return download(view.trial, "audit.csv", audit_csv(view, events))


@routes.get("/log", **needs(Action.READ_SERVICE_LOG))
def service_log(visit: TheVisit) -> Response:
    page = None
    with visit.attempt():
        page = read_service_log(visit.service, visit.actor, _query(visit, LogQuery))
    return _log_page(visit, "audit/service_log.html", page, SERVICE_KINDS)


@routes.get("/trials/{trial}/history", **needs(Action.READ_LOG))
def history(visit: TheVisit) -> Response:
    page = None
    if participant := visit.text("id"):
        with visit.attempt():
            query = visit.parameters(AuditQuery, participant=participant)
            page = read_audit(visit.service, visit.actor, visit.trial.id, query)
            if not page.items:
                raise InvalidInput("id", f"nobody with the id {quoted(participant)} is in this trial's log")
    return _log_page(visit, "audit/history.html", page, TRIAL_KINDS)


def _query(visit: Visit, model: type[Query]) -> Query:
    since, until = _moment(visit, "since", time.min), _moment(visit, "until", time.max)
    if since and until and until < since:
        raise InvalidInput("until", "is before the first day")
    defaults: dict[str, Any] = {"order": "newest", "limit": _PAGE_LENGTH} | visit.filled("order", "limit")
    return visit.parameters(
        model, **defaults, type=[*visit.filled("type").values()], since=since, until=until
    )


def _moment(visit: Visit, name: str, time_of_day: time) -> datetime | None:
    if (text := visit.text(name)) is None:
        return None
    try:
        return datetime.combine(date.fromisoformat(text), time_of_day, UTC)
    except ValueError:
        raise InvalidInput(name, f"{quoted(text)} is not a date; write it like 2026-03-31") from None


def _log_page(
    visit: Visit, template: str, page: Page[Event] | None, kinds: dict[EventType, Kind]
) -> Response:
    return visit.page(
        template,
        page=page,
        entries=[entry_of(event) for event in page.items] if page else [],
        kinds=[(name, kind.label) for name, kind in kinds.items()],
        chosen=visit.filled(*_FILTERS),
    )


@routes.get("/trials/{trial}/verify", **needs(Action.READ_LOG))
def verify_form(visit: TheVisit) -> Response:
    return _verify_page(visit, None)


@routes.post("/trials/{trial}/verify", **needs(Action.READ_LOG))
def verify(visit: TheVisit) -> Response:
    """It changes nothing, but it is too much work for a link that a browser may fetch ahead."""
    return _verify_page(visit, verify_trial(visit.service, visit.actor, visit.request.path_params["trial"]))


def _verify_page(visit: Visit, result: Verification | None) -> Response:
    name = file_name(visit.trial, _BUNDLE)
    return visit.page("audit/verify.html", result=result, at=now(), checks=CHECKS, bundle_name=name)


@routes.get("/trials/{trial}/bundle", **needs(Action.READ_LOG))
def bundle(visit: TheVisit) -> Response:
    view, content = write_bundle(visit.service, visit.actor, visit.trial.id)
    return download(view.trial, _BUNDLE, content)
