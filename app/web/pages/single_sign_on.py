"""The trip to the OpenID provider and back.

It starts from a link, since the pages' policy lets no form lead to another host, even by a redirect.
"""

import json
import time

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.accounts import openid
from app.accounts.cookies import decrypt_cookie, encrypt_cookie
from app.accounts.links import DEFAULT_URL
from app.accounts.openid import BadReply, Flow, ProviderUnavailable
from app.accounts.single_sign_on import log_bad_reply, sign_in_with_identity
from app.common.errors import NotFound
from app.common.identity_provider import IdentityProvider
from app.http.logs import log
from app.web.context import RequestContext
from app.web.guard import Context, router
from app.web.pages.sign_in import OPEN, enter, own_path

routes = router("")
CALLBACK = "/sign-in/sso/callback"
FLOW_COOKIE = "urnwise_sso"
FLOW_SECONDS = 15 * 60
_FLOW = b"sso "
_MAX_BACK = 1000  # a cookie holds 4 kB


@routes.get("/sign-in/sso", **OPEN)
async def go_to_provider(ctx: Context) -> Response:
    provider, back = _provider(ctx), own_path(ctx.text("next"))
    flow = Flow(back=back if len(back) <= _MAX_BACK else None)
    with ctx.attempt():
        response = ctx.redirect(await openid.authorization_url(provider, _origin(ctx) + CALLBACK, flow))
        kept = json.dumps([time.time() + FLOW_SECONDS, vars(flow)]).encode()
        cookie = encrypt_cookie(ctx.service, _FLOW, kept)
        ctx.set_cookie(response, FLOW_COOKIE, cookie, FLOW_SECONDS)
        return response
    return await run_in_threadpool(_refusal, ctx, flow.back)


@routes.get(CALLBACK, **OPEN)
async def return_from_provider(ctx: Context) -> Response:
    provider, flow = _provider(ctx), _kept_flow(ctx)
    with ctx.attempt():
        if flow is None:
            raise BadReply("the browser has no sign-in under way; did it start at URNWISE_PUBLIC_URL?")
        identity = await openid.identify(provider, _origin(ctx) + CALLBACK, flow, ctx.request.query_params)
        admitted = await run_in_threadpool(sign_in_with_identity, ctx.service, identity)
        response = await run_in_threadpool(enter, ctx, admitted, flow.back)
        response.delete_cookie(FLOW_COOKIE)
        return response
    return await run_in_threadpool(_refusal, ctx, flow.back if flow else None)


def _provider(ctx: RequestContext) -> IdentityProvider:
    if ctx.service.identity_provider is None:
        raise NotFound("This service has no single sign-on.")
    return ctx.service.identity_provider


def _origin(ctx: RequestContext) -> str:
    return ctx.service.public_url or DEFAULT_URL


def _kept_flow(ctx: RequestContext) -> Flow | None:
    kept = decrypt_cookie(ctx.service, _FLOW, ctx.request.cookies.get(FLOW_COOKIE, ""))
    if not kept:
        return None
    expires, fields = json.loads(kept)
    return Flow(**fields) if time.time() < expires else None


def _refusal(ctx: RequestContext, back: str | None) -> Response:
    if isinstance(ctx.error, ProviderUnavailable):
        log.warning("Single sign-on is not working: %s", ctx.error.operator_detail)
    if isinstance(ctx.error, BadReply):
        log.warning("A single sign-on was refused: %s", ctx.error.cause)
        log_bad_reply(ctx.service)
    return ctx.page("account/not_signed_on.html", origin=_origin(ctx), back=back)
