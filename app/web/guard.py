"""What happens before any page runs: the session, the role, then the form and its CSRF token."""

import hmac
import secrets
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData
from starlette.exceptions import HTTPException
from starlette.types import Message

from app.accounts.permissions import Action
from app.accounts.sessions import MustChoose, choose_grant, pick_actor, resume
from app.common.documents import MAX_BYTES
from app.common.errors import InvalidInput, NotFound, NotSignedIn, UrnwiseError, WrongScope
from app.http.requests import read_body, refuse_nul
from app.web.context import SESSION_COOKIE, RequestContext
from app.web.rendering import link

_MAX_FIELDS = 5000


class StaleForm(WrongScope):
    """No fault of the token's, so the audit log does not hear of it."""


def needs(action: Action | None, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """A page's arguments: the action that its visitor must be allowed, or None if it is open to all."""
    return {"openapi_extra": {"action": action, "max_bytes": max_bytes}}


class ConsoleRoute(APIRoute):
    """A page that does not say what it needs fails when it is declared."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()
        action, max_bytes = ((self.openapi_extra or {})[name] for name in ("action", "max_bytes"))

        async def guarded(request: Request) -> Response:
            request.state.ctx = ctx = RequestContext(
                request, request.cookies.get(SESSION_COOKIE) or secrets.token_hex(32)
            )
            try:
                await _admit(ctx, action, max_bytes)
                return await handler(request)
            except NotSignedIn as error:
                return _to_sign_in(ctx, error)
            except MustChoose:
                return _to_choice(ctx)
            except RequestValidationError:
                return error_page(ctx, NotFound("There is no such page."))
            except UrnwiseError as error:
                return error_page(ctx, error)
            finally:
                await ctx.form.close()

        return guarded


def router(prefix: str = "/trials/{trial}") -> APIRouter:
    return APIRouter(prefix=prefix, route_class=ConsoleRoute, include_in_schema=False)


def error_page(ctx: RequestContext, error: UrnwiseError) -> Response:
    ctx.error = error
    return ctx.page("error.html")


def page_for(request: Request, status: int, words: str) -> Response:
    """For what no page answers: an unknown address, or a failure."""
    response = error_page(RequestContext(request, ""), UrnwiseError(words))
    response.status_code = status
    return response


async def _admit(ctx: RequestContext, action: Action | None, max_bytes: int) -> None:
    request = ctx.request
    refuse_nul(request)
    if action is not None:
        if SESSION_COOKIE not in request.cookies:
            raise NotSignedIn("")
        await run_in_threadpool(_resume, ctx, action)
    if request.method == "POST":
        ctx.form = await _read_form(request, max_bytes)
        if not hmac.compare_digest(
            (ctx.text("csrf") or "").encode(errors="replace"), ctx.csrf_token.encode()
        ):
            raise StaleForm(
                "This form is out of date, or came from another site. Go back, reload it and try again."
            )
        if ctx.user and action and action is not Action.OWN_ACCOUNT:
            await run_in_threadpool(_keep_the_forms_grant, ctx, action)


def _resume(ctx: RequestContext, action: Action) -> None:
    ctx.session = session = resume(ctx.service, ctx.secret)
    trial = ctx.request.path_params.get("trial")
    if not session.actors:
        if action is not Action.OWN_ACCOUNT:
            raise MustChoose
        return
    try:
        ctx.signed_in = pick_actor(ctx.service, ctx.secret, session, action, trial)
    except MustChoose:
        if ctx.request.method != "POST":
            raise
        return  # the form says which
    ctx.actor.require(action, trial)


def _keep_the_forms_grant(ctx: RequestContext, action: Action) -> None:
    """A form is sent at the site where it was shown, even if another tab has switched to another since."""
    session, shown = ctx.own_session, ctx.text("grant")
    if shown and shown not in {actor.grant_id for actor in session.actors}:
        raise StaleForm("The role in which you opened this form has ended. Nothing was saved.")
    able = session.able(action, ctx.request.path_params.get("trial"))
    ctx.signed_in = next((actor for actor in able if actor.grant_id == shown), ctx.signed_in)
    if ctx.signed_in is None:
        raise MustChoose
    if len(able) > 1:  # so that the page which follows is at the same site
        choose_grant(ctx.service, ctx.secret, ctx.signed_in.grant_id)


async def _read_form(request: Request, max_bytes: int) -> FormData:
    content = await read_body(request, max_bytes)

    async def receive() -> Message:
        return {"type": "http.request", "body": content}

    try:
        form = await Request(request.scope, receive).form(
            max_files=2, max_fields=_MAX_FIELDS, max_part_size=max_bytes
        )
    except (HTTPException, ValueError, LookupError):
        raise InvalidInput("", "The form could not be read. Go back and send it again.") from None
    if any("\x00" in value for _, value in form.multi_items() if isinstance(value, str)):
        raise InvalidInput("", "The form holds a NUL character.")
    return form


def _way_back(ctx: RequestContext) -> tuple[str | None, str]:
    """The page to return to, and a warning if a form cannot be returned to."""
    url = ctx.request.url
    if ctx.request.method == "POST":
        return None, "What you sent was not saved."
    return f"{url.path}?{url.query}".rstrip("?") if url.path != "/" else None, ""


def _to_choice(ctx: RequestContext) -> Response:
    back, lost = _way_back(ctx)
    choice = link("/account/role", trial=ctx.request.path_params.get("trial"), next=back)
    return ctx.redirect(choice if ctx.own_session.actors else "/account", warning=lost)


def _to_sign_in(ctx: RequestContext, error: NotSignedIn) -> Response:
    (back, lost), ctx.error = _way_back(ctx), error
    response = ctx.redirect(link("/sign-in", next=back), warning=f"{error} {lost}".strip())
    response.delete_cookie(SESSION_COOKIE)
    return response


async def _context(request: Request) -> RequestContext:
    ctx: RequestContext = request.state.ctx
    return ctx


Context = Annotated[RequestContext, Depends(_context)]
