"""Finding one's own work."""

from fastapi import Response

from app.accounts.permissions import Action
from app.accounts.sessions import resume
from app.common.errors import NotSignedIn
from app.common.paging import Page, Paging
from app.trials.lifecycle import TrialReply, list_trials
from app.web.context import RequestContext
from app.web.guard import Context, needs, router
from app.web.pages.sign_in import sign_in_form

routes = router("")


@routes.get("/", **needs(None))
def home(ctx: Context) -> Response:
    try:
        ctx.session = resume(ctx.service, ctx.secret)
    except NotSignedIn:
        return sign_in_form(ctx)
    first = _trials(ctx, Paging(limit=1))
    return ctx.redirect(f"/trials/{first.items[0].id}" if first.items and not first.next else "/trials")


@routes.get("/trials", **needs(Action.READ_TRIALS))
def trials(ctx: Context) -> Response:
    return ctx.page("trials.html", trials=_trials(ctx, ctx.parameters(Paging)))


def _trials(ctx: RequestContext, paging: Paging) -> Page[TrialReply]:
    """Those of all of a person's grants. The page ends where the first of their lists does."""
    pages = [list_trials(ctx.service, actor, paging) for actor in ctx.own_session.actors]
    end = min((page.next for page in pages if page.next), default=None)
    found = {one.id: one for page in pages for one in page.items if end is None or one.id <= end}
    items = [found[trial] for trial in sorted(found)[: paging.limit]]
    return Page(items=items, next=items[-1].id if end or len(found) > paging.limit else None)


@routes.get("/trials/{trial}", **needs(Action.READ_TRIALS))
def land(ctx: Context) -> Response:
    return ctx.redirect(ctx.at(ctx.trial_places[0].path))
