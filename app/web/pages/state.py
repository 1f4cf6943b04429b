"""The statistician's view of a trial as it stands."""

from fastapi import Response

from app.accounts.permissions import Action
from app.common.paging import Page, Paging
from app.reports.board.live import live_sections, strata_per_page
from app.reports.oversight import read_live_state
from app.web.guard import Context, needs, router

routes = router()


@routes.get("/state", **needs(Action.READ_STATE))
def live_state(ctx: Context) -> Response:
    (after,) = ctx.parameters(Paging).numbers()
    live = read_live_state(ctx.service, ctx.actor, ctx.trial.id)
    count = len(live.strata)
    shown = range(count)[min(after, count - 1) :][: strata_per_page(ctx.trial)]
    return ctx.page(
        "monitoring/state.html",
        live=live,
        shown=Page(items=list(shown), next=str(shown.stop) if shown.stop < count else None),
        sections=live_sections(live, shown) if live.statistics.enrolled else [],
    )
