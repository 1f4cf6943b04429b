from typing import Annotated, Literal

from fastapi import Query, Request, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common import paging
from app.common.errors import InvalidInput
from app.common.paging import TrialPage
from app.http.downloads import download, sends
from app.http.requests import in_thread, read_body
from app.reports.exports import dictionary_csv, participants_csv
from app.trials import deviations, enrollment, outcomes, participants
from app.trials.deviations import DeviationReply, DeviationReport, Unblinding, UnblindingRequest
from app.trials.enrollment import Enrollment
from app.trials.imports import outcomes as imports
from app.trials.imports.outcomes import ImportResult
from app.trials.imports.table import MAX_BYTES, ImportOptions
from app.trials.outcomes import OutcomeReply, OutcomeReport
from app.trials.participants import Assignment, Participant, ParticipantQuery

routes = router("Participants")
_REPEATED = {200: {"model": Assignment, "description": "A repeat: the first answer again"}}
_UNCHANGED = {
    200: {
        "model": OutcomeReply,
        "description": "Longer follow-up, a correction, a retraction, or the same value again",
    }
}
_KNOWN = {200: {"model": DeviationReply, "description": "A repeat of the latest deviation of its kind"}}


@routes.post(
    "/participants",
    status_code=201,
    response_model_exclude_unset=True,
    **needs(Action.ENROLL, 404, 409, 413, responses=_REPEATED),
)
async def enroll(  # async, since FastAPI changes threads twice for a plain function
    service: TheService, caller: Caller, trial: str, request: Enrollment, response: Response
) -> Assignment:
    """Randomizes a patient. The same request again, however late, gets the first answer."""
    assignment, created = await in_thread(enrollment.enroll, service, caller, trial, request)
    response.status_code = 201 if created else 200
    return assignment


@routes.get("/participants", response_model_exclude_unset=True, **needs(Action.READ_PARTICIPANTS, 404))
def list_participants(
    service: TheService, caller: Caller, trial: str, query: Annotated[ParticipantQuery, Query()]
) -> TrialPage[Participant]:
    """The participants that the token covers, in order of enrollment."""
    return participants.list_participants(service, caller, trial, query)


@routes.get(
    "/participants/{id:path}", response_model_exclude_unset=True, **needs(Action.READ_PARTICIPANTS, 404)
)
def read_participant(service: TheService, caller: Caller, trial: str, id: str) -> Participant:
    """One participant. Letter case and surrounding spaces in the id do not matter."""
    return participants.read_participant(service, caller, trial, id)


@routes.post("/outcomes", status_code=201, **needs(Action.RECORD, 404, 409, 413, responses=_UNCHANGED))
async def record_outcome(
    service: TheService, caller: Caller, trial: str, report: OutcomeReport, response: Response
) -> OutcomeReply:
    """Records an outcome, in any order until the trial is locked. With `previous` and `reason`, corrects it."""
    reply, created = await in_thread(outcomes.record_outcome, service, caller, trial, report)
    response.status_code = 201 if created else 200
    return reply


@routes.post(
    "/deviations",
    status_code=201,
    response_model_exclude_unset=True,
    **needs(Action.RECORD, 404, 409, 413, responses=_KNOWN),
)
def record_deviation(
    service: TheService, caller: Caller, trial: str, report: DeviationReport, response: Response
) -> DeviationReply:
    """Records what went wrong. The participant stays in the analysis as assigned."""
    reply, created = deviations.record_deviation(service, caller, trial, report)
    response.status_code = 201 if created else 200
    return reply


@routes.post("/unblindings", status_code=201, **needs(Action.UNBLIND, 404, 413))
def unblind(service: TheService, caller: Caller, trial: str, request: UnblindingRequest) -> Unblinding:
    """Reveals one participant's arm in an emergency. Each request is logged with its reason."""
    return deviations.unblind(service, caller, trial, request)


_FILE = {
    "required": True,
    "description": "The bytes of a CSV or xlsx file, with any content type",
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
}


@routes.post("/outcomes/import", **needs(Action.RECORD, 404, 409, 413, requestBody=_FILE))
async def import_outcomes(
    service: TheService,
    caller: Caller,
    trial: str,
    options: Annotated[ImportOptions, Query()],
    request: Request,
) -> ImportResult:
    """Records the outcomes in a file: all of them, or none if a row is bad. Sending it again changes nothing."""
    content = await read_body(request, MAX_BYTES)
    if request.headers.get("content-type", "").lower().startswith("multipart/") and content.startswith(b"--"):
        raise InvalidInput(
            "body", "is a multipart form; send the file's own bytes, as `curl --data-binary @FILE` does"
        )
    return await in_thread(imports.import_outcomes, service, caller, trial, content, options)


class ExportQuery(paging.Query):
    format: Literal["csv"] = "csv"


@routes.get(
    "/export", response_class=Response, **needs(Action.READ_PARTICIPANTS, 404, responses=sends("csv"))
)
def export_participants(
    service: TheService, caller: Caller, trial: str, query: Annotated[ExportQuery, Query()]
) -> Response:
    """A row per participant, as randomized and as corrected, with the columns that the reader may see."""
    view, rows = participants.all_participants(service, caller, trial)
    return download(view.trial, "participants.csv", participants_csv(view, rows))


@routes.get(
    "/export/dictionary",
    response_class=Response,
    **needs(Action.READ_PARTICIPANTS, 404, responses=sends("csv")),
)
def export_dictionary(
    service: TheService, caller: Caller, trial: str, query: Annotated[ExportQuery, Query()]
) -> Response:
    """A row for each column of the reader's export, with its label, type, unit, levels and range."""
    view = participants.export_view(service, caller, trial)
    return download(view.trial, "dictionary.csv", dictionary_csv(view))
