"""Signing in and out: with a password and a code, with a token, or from a link."""

import re
from time import monotonic

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.accounts import first_people, links, sessions
from app.accounts.first_people import FirstPeople
from app.accounts.passwords import MIN_LENGTH
from app.accounts.permissions import Action
from app.accounts.sessions import Admitted, SignInRequest
from app.accounts.sign_in import knows_browser, remember_browser, sign_in_with_code, sign_in_with_password
from app.common.errors import InvalidInput, NotSignedIn
from app.web import hashing
from app.web.context import SESSION_COOKIE, RequestContext
from app.web.guard import Context, needs, router
from app.web.rendering import link

routes = router("")
OPEN = needs(None, max_bytes=20_000)
BROWSER_COOKIE = "urnwise_browser"
_BROWSER_SECONDS = 365 * 24 * 3600
# A path on this service. Browsers read a leading // or /\ as another host.
_OWN_PATH = re.compile(r"/(?!/)[\w\-./?=&%+~]*", re.ASCII)


def enter(
    ctx: RequestContext, admitted: Admitted, back: str | None = None, notice: str | None = None
) -> Response:
    """The reply to every way in which a person signs in. `back` is the page that they had asked for."""
    sessions.sign_out(ctx.service, ctx.secret)
    if admitted.awaits_code:
        response = ctx.redirect(link("/sign-in/code", next=back), notice)
    else:
        lacking = sessions.resume(ctx.service, admitted.secret).lacks_second_factor
        response = ctx.redirect("/account/authenticator" if lacking else own_path(back), notice)
        cookie = remember_browser(ctx.service, ctx.request.cookies.get(BROWSER_COOKIE, ""), admitted.email)
        ctx.set_cookie(response, BROWSER_COOKIE, cookie, _BROWSER_SECONDS)
    ctx.set_cookie(response, SESSION_COOKIE, admitted.secret)
    return response


def own_path(address: str | None) -> str:
    return address if address and _OWN_PATH.fullmatch(address) else "/"


def new_password(ctx: RequestContext) -> str:
    if ctx.typed("password") != ctx.typed("again"):
        raise InvalidInput("again", "is not the same as the password above")
    return ctx.typed("password")


def _form(ctx: RequestContext, template: str, **values: object) -> Response:
    """Before there is a session, its cookie serves for the form's CSRF token."""
    response = ctx.page(template, **values)
    if ctx.secret != ctx.request.cookies.get(SESSION_COOKIE):
        ctx.set_cookie(response, SESSION_COOKIE, ctx.secret)
    return response


@routes.get("/sign-in", **OPEN)
def sign_in_form(ctx: Context) -> Response:
    return _form(ctx, "account/sign_in.html")


@routes.post("/sign-in", **OPEN)
async def check_credentials(ctx: Context) -> Response:
    if "email" not in ctx.form:
        return await run_in_threadpool(_check_token, ctx)
    started, email = monotonic(), ctx.text("email") or ""
    known = knows_browser(ctx.service, ctx.request.cookies.get(BROWSER_COOKIE, ""), email)

    def check() -> Response:
        with ctx.attempt():
            admitted = sign_in_with_password(ctx.service, email, ctx.typed("password"), known)
            return enter(ctx, admitted, ctx.text("next"))
        return sign_in_form(ctx)

    response = await (hashing.KNOWN if known else hashing.STRANGERS).run(check)
    if isinstance(ctx.error, NotSignedIn):
        await hashing.even_out(started)
    return response


def _check_token(ctx: RequestContext) -> Response:
    with ctx.attempt():
        secret = sessions.sign_in(ctx.service, SignInRequest.parse(ctx.filled("token", "person")))
        sessions.sign_out(ctx.service, ctx.secret)
        response = ctx.redirect(own_path(ctx.text("next")))
        ctx.set_cookie(response, SESSION_COOKIE, secret)
        return response
    return sign_in_form(ctx)


@routes.get("/sign-in/code", **OPEN)
def code_form(ctx: Context) -> Response:
    return _form(ctx, "account/code.html")


@routes.post("/sign-in/code", **OPEN)
def check_code(ctx: Context) -> Response:
    with ctx.attempt():
        return enter(ctx, sign_in_with_code(ctx.service, ctx.secret, ctx.typed("code")), ctx.text("next"))
    return sign_in_form(ctx) if isinstance(ctx.error, NotSignedIn) else code_form(ctx)


@routes.post("/sign-out", **needs(Action.OWN_ACCOUNT))
def end_session(ctx: Context) -> Response:
    sessions.sign_out(ctx.service, ctx.secret)
    response = ctx.redirect("/sign-in", "You are signed out.")
    response.delete_cookie(SESSION_COOKIE)
    return response


@routes.get("/forgot", **OPEN)
def forgot_form(ctx: Context) -> Response:
    return _form(ctx, "account/forgot.html")


@routes.post("/forgot", **OPEN)
async def ask_for_reset(ctx: Context) -> Response:
    def ask() -> Response:
        links.request_reset(ctx.service, ctx.text("email") or "")
        return ctx.redirect(
            "/sign-in", "If that address has an account, a link is on its way. It works for an hour."
        )

    if not ctx.service.sends_mail:
        return forgot_form(ctx)
    started, response = monotonic(), await hashing.STRANGERS.run(ask)
    await hashing.even_out(started)
    return response


@routes.get("/welcome", **OPEN)
def password_form(ctx: Context) -> Response:
    opened, user = links.read_link(ctx.service, ctx.text("key") or "")
    return _form(ctx, "account/welcome.html", user=user, purpose=opened.purpose, shortest=MIN_LENGTH)


@routes.post("/welcome", **OPEN)
async def choose_password(ctx: Context) -> Response:
    def choose() -> Response:
        with ctx.attempt():
            return enter(
                ctx, links.use_link(ctx.service, key, new_password(ctx)), notice="Your password is saved."
            )
        return password_form(ctx)

    key = ctx.text("key") or ""
    await run_in_threadpool(links.read_link, ctx.service, key)
    return await hashing.KNOWN.run(choose)


@routes.get("/set-up", **OPEN)
def set_up_form(ctx: Context) -> Response:
    first_people.check_set_up_link(ctx.service, ctx.text("key") or "")
    return _form(ctx, "account/set_up.html")


@routes.post("/set-up", **OPEN)
def set_up(ctx: Context) -> Response:
    with ctx.attempt():
        people = FirstPeople.parse(ctx.filled(*FirstPeople.model_fields))
        return ctx.page(
            "people/invited.html", people=first_people.set_up(ctx.service, ctx.text("key") or "", people)
        )
    return set_up_form(ctx)
