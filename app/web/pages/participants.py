"""Finding participants: the list, the outcomes due, the export and the pharmacy's look-up."""

from fastapi import Response

from app.definition.errors import quoted
from app.http.downloads import download
from app.reports.exports import participants_csv
from app.trials.access import Action
from app.trials.errors import NotFound
from app.trials.participants import (
    Participant,
    ParticipantQuery,
    all_participants,
    list_participants,
    read_participant,
)
from app.web.clinical import clinical_page
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router()
_PAGE = 50


@routes.get("/participants", **needs(Action.READ_PARTICIPANTS))
def participants(visit: TheVisit) -> Response:
    return _list(visit, due=False)


@routes.get("/due", **needs(Action.RECORD))
def outcomes_due(visit: TheVisit) -> Response:
    return _list(visit, due=True)


def _list(visit: Visit, due: bool) -> Response:
    found = None
    with visit.attempt():
        query = visit.parameters(ParticipantQuery, limit=_PAGE, awaiting_outcome=due or None)
        found = list_participants(visit.service, visit.actor, visit.trial.id, query)
    return clinical_page(visit, "participants", found=found, due=due)


@routes.get("/export", **needs(Action.READ_PARTICIPANTS))
def export(visit: TheVisit) -> Response:
    view, everyone = all_participants(visit.service, visit.actor, visit.trial.id)
    return download(view.trial, "participants.csv", participants_csv(view, everyone))


@routes.get("/lookup", **needs(Action.DISPENSE))
def look_up(visit: TheVisit) -> Response:
    participant = None
    with visit.attempt():
        if code := visit.text("code"):
            participant = _with_code(visit, code)
        elif typed_id := visit.text("id"):
            participant = read_participant(visit.service, visit.actor, visit.trial.id, typed_id)
    return clinical_page(visit, "lookup", participant=participant)


def _with_code(visit: Visit, code: str) -> Participant:
    found = list_participants(visit.service, visit.actor, visit.trial.id, visit.parameters(ParticipantQuery))
    if not found.items:
        where = "at your site" if visit.sight.site else "in this trial"
        raise NotFound(f"Nobody {where} has the code {quoted(code)}. Check it against the assignment.")
    return found.items[0]
