"""Issuing, listing and revoking tokens."""

import re
import secrets

from fastapi import Response

from app.definition.errors import InvalidInput
from app.definition.times import now
from app.trials import tokens
from app.trials.access import ISSUES, Action
from app.trials.lifecycle import trial_titles
from app.trials.paging import Paging
from app.trials.tokens import IssuedToken, TokenRequest
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router("/tokens")
ISSUER = needs(Action.MANAGE_TOKENS)
_PURPOSES = {
    "site": "Site: randomizes and records outcomes",
    "auditor": "Auditor: reads and verifies the log",
    "admin": "Admin: runs trials, never sees arms",
    "pharmacy": "Pharmacy: sees the arm behind a code",
    "board": "Board: sees interim results by arm",
    "statistician": "Statistician: sees everything",
}


@routes.get("", **ISSUER)
def token_list(visit: TheVisit) -> Response:
    found = tokens.list_tokens(visit.service, visit.actor, visit.parameters(Paging))
    return visit.page("admin/tokens.html", tokens=found, now=now())


@routes.get("/new", **ISSUER)
def token_form(visit: TheVisit) -> Response:
    trials = trial_titles(visit.service, visit.actor)
    return visit.page(
        "admin/new_token.html",
        roles=[(role, text) for role, text in _PURPOSES.items() if role in ISSUES[visit.actor.role]],
        # One that is asked for stays chosen even if it is not in the list, so that the scope never widens unseen.
        trials=dict.fromkeys([*trials, *visit.filled("trial").values()]),
        key=visit.form.get("key") or secrets.token_hex(16),
    )


def _request(visit: Visit) -> TokenRequest:
    given = visit.filled("name", "role", "trial", "site")
    if day := visit.text("expires_at"):
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", day):
            raise InvalidInput("expires_at", "must be a date, such as 2030-12-31")
        given["expires_at"] = f"{day}T23:59:59Z"
    return TokenRequest.parse(given)


@routes.post("/new", **ISSUER)
def issue(visit: TheVisit) -> Response:
    """No redirect, since the secret is stored nowhere. The form's key makes a repeat harmless."""
    with visit.attempt():
        if not (key := visit.text("key")):
            raise InvalidInput("", "The form was incomplete. Please send it again.")
        token = tokens.issue_token_once(visit.service, visit.actor, _request(visit), key)
        secret = token.token if isinstance(token, IssuedToken) else None
        return visit.page("admin/issued.html", token=token, secret=secret)
    return token_form(visit)


@routes.get("/{token}/revoke", **ISSUER)
def review_revoking(visit: TheVisit, token: str) -> Response:
    return visit.page("admin/revoke.html", token=tokens.read_token(visit.service, visit.actor, token))


@routes.post("/{token}/revoke", **ISSUER)
def revoke(visit: TheVisit, token: str) -> Response:
    revoked = tokens.revoke_token(visit.service, visit.actor, token)
    return visit.redirect("/tokens", f"The token “{revoked.name}” is revoked.")
