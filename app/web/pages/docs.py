"""The API reference. It needs no token, and no database."""

from contextlib import suppress

from fastapi import Response

from app.definition.errors import UrnwiseError
from app.trials.sessions import resume
from app.web import reference
from app.web.guard import TheVisit, needs, router
from app.web.visit import SESSION_COOKIE

routes = router("")


@routes.get("/docs", **needs(None))
def docs(visit: TheVisit) -> Response:
    if SESSION_COOKIE in visit.request.cookies:
        with suppress(UrnwiseError):
            visit.signed_in = resume(visit.service, visit.secret)
    document = visit.request.app.openapi()
    return visit.page(
        "reference/page.html", document=document, tags=reference.routes_by_tag(document), reference=reference
    )
