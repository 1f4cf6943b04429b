from typing import Annotated

from fastapi import Query, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, large, needs, router
from app.common.paging import Paging, TrialPage
from app.http.downloads import report_reply, sends
from app.jobs import rerandomizations
from app.jobs.queue import JobSummary
from app.jobs.rerandomizations import RerandomizationRequest
from app.reports.editions import Edition, MaskingKey, current_report, look_report, read_masking_key
from app.trials import closures, looks
from app.trials.closures import Closure, ClosureRequest
from app.trials.looks import Look, LookRequest

routes = router("Monitoring")
_TAKEN = {200: {"model": Look, "description": "That number was taken before: the same look again"}}
_CLOSED = {200: {"model": Closure, "description": "It was closed before"}}


@routes.post(
    "/looks", status_code=201, response_model=Look, **needs(Action.MONITOR, 404, 409, 413, responses=_TAKEN)
)
def take_look(service: TheService, caller: Caller, trial: str, request: LookRequest) -> Response:
    """Freezes the data and tests it against the plan's boundaries. A decision is advice: nothing stops."""
    look, created = looks.take_look(service, caller, trial, request)
    return large(look, 201 if created else 200)


@routes.get("/looks", response_model=TrialPage[Look], **needs(Action.READ_RESULTS, 404))
def list_looks(
    service: TheService, caller: Caller, trial: str, paging: Annotated[Paging, Query()]
) -> Response:
    """The looks so far, as they were taken. With very many strata a page holds fewer than `limit`."""
    return large(looks.list_looks(service, caller, trial, paging))


@routes.get("/looks/{number}", response_model=Look, **needs(Action.READ_RESULTS, 404))
def read_look(service: TheService, caller: Caller, trial: str, number: int) -> Response:
    """One look, as it was taken."""
    return large(looks.read_look(service, caller, trial, number))


@routes.get(
    "/looks/{number}/report",
    response_class=Response,
    **needs(Action.READ_OPEN_REPORT, 404, responses=sends("html", "pdf")),
)
def read_report(
    service: TheService, caller: Caller, trial: str, number: int, wanted: Annotated[Edition, Query()]
) -> Response:
    """The board's report. The closed edition is for the board and statisticians only."""
    definition, content = look_report(service, caller, trial, number, wanted)
    return report_reply(definition, wanted.file_name(number), content)


@routes.get(
    "/report",
    response_class=Response,
    **needs(Action.READ_OPEN_REPORT, 404, 409, responses=sends("html", "pdf")),
)
def read_current_report(
    service: TheService, caller: Caller, trial: str, wanted: Annotated[Edition, Query()]
) -> Response:
    """The report of the trial as it stands. It needs no look, and its closed edition only describes the data."""
    definition, content = current_report(service, caller, trial, wanted)
    return report_reply(definition, wanted.file_name(None), content)


@routes.get("/report/key", **needs(Action.READ_STATE, 404, 409))
def read_report_key(service: TheService, caller: Caller, trial: str) -> MaskingKey:
    """Which arm each group of the masked reports is."""
    return read_masking_key(service, caller, trial)


@routes.post("/looks/{number}/rerandomizations", status_code=202, **needs(Action.MONITOR, 404, 409, 413))
def submit_rerandomization(
    service: TheService,
    caller: Caller,
    trial: str,
    number: int,
    request: RerandomizationRequest | None = None,
) -> JobSummary:
    """Queues the re-randomization test of a look. The first result to finish joins its closed report."""
    return rerandomizations.submit_rerandomization(
        service, caller, trial, number, request or RerandomizationRequest()
    )


@routes.post("/closures", status_code=201, **needs(Action.MONITOR, 404, 409, 413, responses=_CLOSED))
def close_arm(
    service: TheService, caller: Caller, trial: str, request: ClosureRequest, response: Response
) -> Closure:
    """Closes an arm for good, in one stratum or all. A stratum with fewer than two open arms stops enrolling."""
    closure, created = closures.close(service, caller, trial, request)
    response.status_code = 201 if created else 200
    return closure


@routes.get("/closures", **needs(Action.READ_RESULTS, 404))
def list_closures(
    service: TheService, caller: Caller, trial: str, paging: Annotated[Paging, Query()]
) -> TrialPage[Closure]:
    """The closures so far."""
    return closures.list_closures(service, caller, trial, paging)
