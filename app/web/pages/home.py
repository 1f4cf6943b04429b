"""Signing in and out, and finding one's own work."""

import re

from fastapi import Response

from app.accounts.permissions import Action
from app.accounts.sessions import SignInRequest, resume, sign_in, sign_out
from app.common.errors import NotSignedIn
from app.common.paging import Paging
from app.trials.lifecycle import list_trials
from app.web.context import SESSION_COOKIE, RequestContext
from app.web.guard import Context, needs, router

routes = router("")
# A path on this service. Browsers read a leading // or /\ as another host.
_OWN_PATH = re.compile(r"/(?!/)[\w\-./?=&%+~]*", re.ASCII)


@routes.get("/", **needs(None))
def home(ctx: Context) -> Response:
    try:
        ctx.signed_in = resume(ctx.service, ctx.secret)
    except NotSignedIn:
        return sign_in_form(ctx)
    first = list_trials(ctx.service, ctx.actor, Paging(limit=1))
    return ctx.redirect(f"/trials/{first.items[0].id}" if first.items and not first.next else "/trials")


@routes.get("/sign-in", **needs(None))
def sign_in_form(ctx: Context) -> Response:
    return _with_session(ctx, ctx.page("sign_in.html"), ctx.secret)


@routes.post("/sign-in", **needs(None))
def start_session(ctx: Context) -> Response:
    with ctx.attempt():
        secret = sign_in(ctx.service, SignInRequest.parse(ctx.filled("token", "person")))
        sign_out(ctx.service, ctx.secret)
        back = ctx.text("next") or ""
        return _with_session(ctx, ctx.redirect(back if _OWN_PATH.fullmatch(back) else "/"), secret)
    return sign_in_form(ctx)


def _with_session(ctx: RequestContext, response: Response, secret: str) -> Response:
    if secret != ctx.request.cookies.get(SESSION_COOKIE):
        ctx.set_cookie(response, SESSION_COOKIE, secret)
    return response


@routes.post("/sign-out", **needs(Action.READ_TRIALS))
def end_session(ctx: Context) -> Response:
    sign_out(ctx.service, ctx.secret)
    response = ctx.redirect("/sign-in", "You are signed out.")
    response.delete_cookie(SESSION_COOKIE)
    return response


@routes.get("/trials", **needs(Action.READ_TRIALS))
def trials(ctx: Context) -> Response:
    return ctx.page("trials.html", trials=list_trials(ctx.service, ctx.actor, ctx.parameters(Paging)))


@routes.get("/trials/{trial}", **needs(Action.READ_TRIALS))
def land(ctx: Context) -> Response:
    return ctx.redirect(ctx.at(ctx.trial_places[0].path))
