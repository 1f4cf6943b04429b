from typing import Annotated, Any, Literal

from fastapi import Query, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common import paging
from app.http.downloads import download
from app.reports.exports import participants_csv
from app.trials.participants import all_participants

routes = router("Participants")
_CSV: dict[int, Any] = {200: {"content": {"text/csv": {}}}}


class ExportQuery(paging.Query):
    format: Literal["csv"] = "csv"


@routes.get("/export", response_class=Response, **needs(Action.READ_PARTICIPANTS, 404, responses=_CSV))
def export_participants(
    service: TheService, caller: Caller, trial: str, query: Annotated[ExportQuery, Query()]
) -> Response:
    """A row per participant, as randomized and as corrected, with the columns that the reader may see."""
    view, participants = all_participants(service, caller, trial)
    return download(view.trial, "participants.csv", participants_csv(view, participants))
