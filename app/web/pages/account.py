"""A person's own account: their roles, their password and their authenticator app."""

import segno
from fastapi import Response

from app.accounts import authenticator, sessions
from app.accounts.passwords import MIN_LENGTH
from app.accounts.permissions import Action, is_waiting
from app.accounts.sign_in import change_password
from app.common.errors import NotFound
from app.store.users import UserRow
from app.web import hashing
from app.web.context import SESSION_COOKIE, RequestContext
from app.web.guard import Context, needs, router
from app.web.pages.sign_in import enter, new_password, own_path

routes = router("/account")
OWNER = needs(Action.OWN_ACCOUNT, max_bytes=20_000)


def _user(ctx: RequestContext) -> UserRow:
    if ctx.user is None:
        raise NotFound("You signed in with a token, which has no account.")
    return ctx.user


@routes.get("", **OWNER)
def account(ctx: Context) -> Response:
    user, session = _user(ctx), ctx.own_session
    return ctx.page(
        "account/account.html",
        user=user,
        usable={actor.grant_id for actor in session.actors},
        waiting={grant.id for grant in session.grants if is_waiting(user, grant)},
    )


@routes.get("/role", **OWNER)
def role_form(ctx: Context) -> Response:
    _user(ctx)
    return ctx.page("account/role.html", actors=ctx.own_session.able(Action.READ_TRIALS, ctx.text("trial")))


@routes.post("/role", **OWNER)
def choose_role(ctx: Context) -> Response:
    _user(ctx)
    actor = next((one for one in ctx.own_session.actors if one.grant_id == ctx.text("chosen")), None)
    if actor is None:
        return ctx.redirect("/account", warning="You no longer have that role.")
    sessions.choose_grant(ctx.service, ctx.secret, actor.grant_id)
    trial = actor.trial or ctx.text("trial")
    return ctx.redirect(own_path(ctx.text("next") or (f"/trials/{trial}" if trial else "/trials")))


@routes.get("/password", **OWNER)
def own_password_form(ctx: Context) -> Response:
    return ctx.page("account/password.html", user=_user(ctx), shortest=MIN_LENGTH)


@routes.post("/password", **OWNER)
async def save_password(ctx: Context) -> Response:
    def save() -> Response:
        with ctx.attempt():
            admitted = change_password(ctx.service, ctx.secret, ctx.typed("current"), new_password(ctx))
            return enter(
                ctx, admitted, "/account", "Your password is saved, and your other sessions have ended."
            )
        return own_password_form(ctx)

    _user(ctx)
    return await hashing.KNOWN.run(save)


@routes.get("/authenticator", **OWNER)
def authenticator_form(ctx: Context) -> Response:
    # Never from the address: a link must not be able to choose someone's secret.
    user, secret = _user(ctx), authenticator.new_secret(ctx.typed("secret"))
    address = authenticator.app_address(secret, user.email)
    return ctx.page(
        "account/authenticator.html",
        user=user,
        fresh=authenticator.may_set_up(ctx.own_session),
        secret=secret,
        address=address,
        picture=segno.make_qr(address, error="m").svg_data_uri(scale=4, light="#fff"),
    )


@routes.post("/authenticator", **OWNER)
def save_authenticator(ctx: Context) -> Response:
    """No redirect, since the recovery codes are stored nowhere."""
    _user(ctx)
    with ctx.attempt():
        added = authenticator.add_authenticator(
            ctx.service, ctx.secret, ctx.typed("secret"), ctx.typed("code")
        )
        ctx.secret = added.session.secret
        response = ctx.page("account/recovery_codes.html", codes=added.recovery_codes)
        ctx.set_cookie(response, SESSION_COOKIE, ctx.secret)
        return response
    return authenticator_form(ctx)
