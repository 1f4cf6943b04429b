"""HEAD is answered as GET is, except where GET would spend a sign-in or could be a logged read.

The length of such a read could tell an arm, so it would have to be logged, though nobody was shown anything.
"""

from dataclasses import dataclass

from starlette.requests import Request
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

from app.accounts.permissions import Action
from app.web.context import SESSION_COOKIE
from app.web.pages.single_sign_on import CALLBACK

_NEVER_LOGGED = {action.name for action in (Action.READ_TRIALS, Action.READ_METRICS, Action.MANAGE_TOKENS)}


@dataclass
class HeadAsGet:
    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (
            scope.get("method") != "HEAD"
            or scope["path"] == CALLBACK
            or not _discloses_nothing(as_get := {**scope, "method": "GET"})
        ):
            return await self.app(scope, receive, send)
        try:
            await self.app(as_get, receive, send)  # the server still sees HEAD, and leaves out the body
        finally:
            scope.update(as_get, method="HEAD")  # for the log line


def _discloses_nothing(scope: Scope) -> bool:
    request = Request(scope)
    if scope["path"] == "/health" or not (
        "authorization" in request.headers or SESSION_COOKIE in request.cookies
    ):
        return True
    route = next((route for route in scope["app"].routes if route.matches(scope)[0] == Match.FULL), None)
    return (getattr(route, "openapi_extra", None) or {}).get("x-action") in _NEVER_LOGGED
