from typing import Annotated

from fastapi import Query, Response

from app.api.guard import Caller, TheService, needs, router
from app.trials import enrollment, outcomes, participants
from app.trials.access import Action
from app.trials.enrollment import Enrollment
from app.trials.outcomes import OutcomeReply, OutcomeReport
from app.trials.paging import Page, Paging
from app.trials.participants import Assignment, Participant

routes = router("Participants")
_REPEATED = {200: {"model": Assignment, "description": "A repeat: the first answer again"}}
_UNCHANGED = {200: {"model": OutcomeReply, "description": "The same value was recorded before"}}


@routes.post(
    "/participants",
    status_code=201,
    response_model_exclude_unset=True,
    **needs(Action.ENROLL, 404, 409, 413, responses=_REPEATED),
)
def enroll(
    service: TheService, caller: Caller, trial: str, request: Enrollment, response: Response
) -> Assignment:
    """Randomizes a patient. The same request again, however late, gets the first answer."""
    assignment, created = enrollment.enroll(service, caller, trial, request)
    response.status_code = 201 if created else 200
    return assignment


@routes.get("/participants", response_model_exclude_unset=True, **needs(Action.READ_PARTICIPANTS, 404))
def list_participants(
    service: TheService, caller: Caller, trial: str, query: Annotated[Paging, Query()]
) -> Page[Participant]:
    """The participants that the token covers, in order of enrollment."""
    return participants.list_participants(service, caller, trial, query)


@routes.get(
    "/participants/{id:path}", response_model_exclude_unset=True, **needs(Action.READ_PARTICIPANTS, 404)
)
def read_participant(service: TheService, caller: Caller, trial: str, id: str) -> Participant:
    """One participant. Letter case and surrounding spaces in the id do not matter."""
    return participants.read_participant(service, caller, trial, id)


@routes.post("/outcomes", status_code=201, **needs(Action.RECORD, 404, 409, 413, responses=_UNCHANGED))
def record_outcome(
    service: TheService, caller: Caller, trial: str, report: OutcomeReport, response: Response
) -> OutcomeReply:
    """Records a participant's outcome. Outcomes may arrive in any order, until the trial is locked."""
    reply, created = outcomes.record_outcome(service, caller, trial, report)
    response.status_code = 201 if created else 200
    return reply
