"""Finding participants: the list, the outcomes due, the export and the pharmacy's look-up."""

from fastapi import Response

from app.accounts.permissions import Action
from app.common.errors import NotFound, quoted
from app.http.downloads import download
from app.reports.exports import dictionary_csv, participants_csv
from app.trials.participants import (
    Participant,
    ParticipantQuery,
    all_participants,
    export_view,
    list_participants,
    read_participant,
)
from app.web.clinical import clinical_page
from app.web.context import RequestContext
from app.web.guard import Context, needs, router

routes = router()
_PAGE = 50


@routes.get("/participants", **needs(Action.READ_PARTICIPANTS))
def participants(ctx: Context) -> Response:
    return _list(ctx, due=False)


@routes.get("/due", **needs(Action.RECORD))
def outcomes_due(ctx: Context) -> Response:
    return _list(ctx, due=True)


def _list(ctx: RequestContext, due: bool) -> Response:
    found = None
    with ctx.attempt():
        status = ctx.text("outcome_status") or ("outstanding" if due else None)
        query = ctx.parameters(ParticipantQuery, limit=_PAGE, outcome_status=status)
        found = list_participants(ctx.service, ctx.actor, ctx.trial.id, query, arms=not due)
    return clinical_page(ctx, "participants", found=found, due=due)


@routes.get("/export", **needs(Action.READ_PARTICIPANTS))
def export(ctx: Context) -> Response:
    view, everyone = all_participants(ctx.service, ctx.actor, ctx.trial.id)
    return download(view.trial, "participants.csv", participants_csv(view, everyone))


@routes.get("/dictionary", **needs(Action.READ_PARTICIPANTS))
def dictionary(ctx: Context) -> Response:
    view = export_view(ctx.service, ctx.actor, ctx.trial.id)
    return download(view.trial, "dictionary.csv", dictionary_csv(view))


@routes.get("/lookup", **needs(Action.DISPENSE))
def look_up(ctx: Context) -> Response:
    participant = None
    with ctx.attempt():
        if code := ctx.text("code"):
            participant = _with_code(ctx, code)
        elif typed_id := ctx.text("id"):
            participant = read_participant(ctx.service, ctx.actor, ctx.trial.id, typed_id)
    return clinical_page(ctx, "lookup", participant=participant)


def _with_code(ctx: RequestContext, code: str) -> Participant:
    found = list_participants(ctx.service, ctx.actor, ctx.trial.id, ctx.parameters(ParticipantQuery))
    if not found.items:
        where = "at your site" if ctx.visibility.site else "in this trial"
        raise NotFound(f"Nobody {where} has the code {quoted(code)}. Check it against the assignment.")
    return found.items[0]
