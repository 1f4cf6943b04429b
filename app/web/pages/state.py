"""The statistician's view of a trial as it stands."""

from fastapi import Response

from app.reports.board.live import live_sections, strata_per_page
from app.trials.access import Action
from app.trials.oversight import read_live_state
from app.trials.paging import Page, Paging
from app.web.guard import TheVisit, needs, router

routes = router()


@routes.get("/state", **needs(Action.READ_STATE))
def live_state(visit: TheVisit) -> Response:
    (after,) = visit.parameters(Paging).numbers()
    live = read_live_state(visit.service, visit.actor, visit.trial.id)
    count = len(live.strata)
    shown = range(count)[min(after, count - 1) :][: strata_per_page(visit.trial)]
    return visit.page(
        "monitoring/state.html",
        live=live,
        shown=Page(items=list(shown), next=str(shown.stop) if shown.stop < count else None),
        sections=live_sections(live, shown) if live.statistics.enrolled else [],
    )
