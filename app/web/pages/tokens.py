"""Issuing, listing and revoking tokens."""

import re
import secrets
from typing import Any

from fastapi import Response

from app.accounts import tokens
from app.accounts.permissions import Action
from app.accounts.tokens import IssuedToken, TokenRequest
from app.common.errors import InvalidInput
from app.common.paging import Paging
from app.common.times import now
from app.trials.lifecycle import trial_titles
from app.web.context import RequestContext
from app.web.guard import Context, needs, router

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
def token_list(ctx: Context) -> Response:
    found = tokens.list_tokens(ctx.service, ctx.actor, ctx.parameters(Paging))
    return ctx.page("admin/tokens.html", tokens=found, now=now())


def scope_choices(ctx: RequestContext) -> dict[str, Any]:
    """The roles and the trials that a form for a token or a grant offers."""
    return {
        "roles": [(role, text) for role, text in _PURPOSES.items() if role in ctx.actor.issues()],
        # One that is asked for stays chosen even if it is not in the list, so that the scope never widens unseen.
        "trials": dict.fromkeys([*trial_titles(ctx.service, ctx.actor), *ctx.filled("trial").values()]),
    }


@routes.get("/new", **ISSUER)
def token_form(ctx: Context) -> Response:
    own = ctx.actor.token_id
    return ctx.page(
        "admin/new_token.html",
        **scope_choices(ctx),
        latest=own and tokens.read_token(ctx.service, ctx.actor, own).expires_at,
        key=ctx.form.get("key") or secrets.token_hex(16),
    )


def _request(ctx: RequestContext) -> TokenRequest:
    given = ctx.filled("name", "role", "trial", "site")
    if day := ctx.text("expires_at"):
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", day):
            raise InvalidInput("expires_at", "must be a date, such as 2030-12-31")
        given["expires_at"] = f"{day}T23:59:59Z"
    return TokenRequest.parse(given)


@routes.post("/new", **ISSUER)
def issue(ctx: Context) -> Response:
    """No redirect, since the secret is stored nowhere. The form's key makes a repeat harmless."""
    with ctx.attempt():
        if not (key := ctx.text("key")):
            raise InvalidInput("", "The form was incomplete. Please send it again.")
        token = tokens.issue_token_once(ctx.service, ctx.actor, _request(ctx), key)
        secret = token.token if isinstance(token, IssuedToken) else None
        return ctx.page("admin/issued.html", token=token, secret=secret)
    return token_form(ctx)


@routes.get("/{token}/revoke", **ISSUER)
def review_revoking(ctx: Context, token: str) -> Response:
    issued = tokens.tokens_issued_by(ctx.service, ctx.actor, token)
    return ctx.page(
        "admin/revoke.html", token=tokens.read_token(ctx.service, ctx.actor, token), issued=issued
    )


@routes.post("/{token}/revoke", **ISSUER)
def revoke(ctx: Context, token: str) -> Response:
    revoked = tokens.revoke_token(ctx.service, ctx.actor, token)
    return ctx.redirect("/tokens", f"The token “{revoked.name}” is revoked.")
