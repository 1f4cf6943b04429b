"""Signing in and out, and finding one's own work."""

import re

from fastapi import Response

from app.trials.access import Action
from app.trials.errors import NotSignedIn
from app.trials.lifecycle import list_trials
from app.trials.paging import Paging
from app.trials.sessions import SignIn, resume, sign_in, sign_out
from app.web.guard import TheVisit, needs, router
from app.web.visit import SESSION_COOKIE, Visit

routes = router("")
# A path on this service. Browsers read a leading // or /\ as another host.
_OWN_PATH = re.compile(r"/(?!/)[\w\-./?=&%+~]*", re.ASCII)


@routes.get("/", **needs(None))
def home(visit: TheVisit) -> Response:
    try:
        visit.signed_in = resume(visit.service, visit.secret)
    except NotSignedIn:
        return sign_in_form(visit)
    first = list_trials(visit.service, visit.actor, Paging(limit=1))
    return visit.redirect(f"/trials/{first.items[0].id}" if first.items and not first.next else "/trials")


@routes.get("/sign-in", **needs(None))
def sign_in_form(visit: TheVisit) -> Response:
    return _with_session(visit, visit.page("sign_in.html"), visit.secret)


@routes.post("/sign-in", **needs(None))
def start_session(visit: TheVisit) -> Response:
    with visit.attempt():
        secret = sign_in(visit.service, SignIn.parse(visit.filled("token", "person")))
        sign_out(visit.service, visit.secret)
        back = visit.text("next") or ""
        return _with_session(visit, visit.redirect(back if _OWN_PATH.fullmatch(back) else "/"), secret)
    return sign_in_form(visit)


def _with_session(visit: Visit, response: Response, secret: str) -> Response:
    if secret != visit.request.cookies.get(SESSION_COOKIE):
        visit.set_cookie(response, SESSION_COOKIE, secret)
    return response


@routes.post("/sign-out", **needs(Action.READ_TRIALS))
def end_session(visit: TheVisit) -> Response:
    sign_out(visit.service, visit.secret)
    response = visit.redirect("/sign-in", "You are signed out.")
    response.delete_cookie(SESSION_COOKIE)
    return response


@routes.get("/trials", **needs(Action.READ_TRIALS))
def trials(visit: TheVisit) -> Response:
    return visit.page("trials.html", trials=list_trials(visit.service, visit.actor, visit.parameters(Paging)))


@routes.get("/trials/{trial}", **needs(Action.READ_TRIALS))
def land(visit: TheVisit) -> Response:
    return visit.redirect(visit.at(visit.trial_places[0].path))
