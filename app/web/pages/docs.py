"""The API reference. It needs no token, and no database."""

from contextlib import suppress

from fastapi import Response

from app.accounts.sessions import resume
from app.common.errors import UrnwiseError
from app.web import reference
from app.web.context import SESSION_COOKIE
from app.web.guard import TheVisit, needs, router

routes = router("")


@routes.get("/docs", **needs(None))
def docs(ctx: TheVisit) -> Response:
    if SESSION_COOKIE in ctx.request.cookies:
        with suppress(UrnwiseError):
            ctx.signed_in = resume(ctx.service, ctx.secret)
    document = ctx.request.app.openapi()
    return ctx.page(
        "reference/page.html", document=document, tags=reference.routes_by_tag(document), reference=reference
    )
