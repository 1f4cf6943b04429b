"""Who may wait in a line. This grants nothing else: the guards check every request when its turn comes."""

from time import monotonic

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request

from app.accounts.permissions import Actor
from app.accounts.sessions import resume
from app.accounts.tokens import authenticate, digest_of
from app.common.errors import NotSignedIn
from app.trials.service import Service
from app.web.context import SESSION_COOKIE

_KEPT_SECONDS = 5


class Credentials:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._actors: dict[tuple[bool, bytes], list[Actor]] = {}
        self._since = monotonic()

    async def may_wait(self, request: Request, trial: str | None) -> bool:
        is_api = request.scope["path"].startswith("/v1/")
        if is_api:
            secret = request.headers.get("authorization", "").partition(" ")[2].strip()
        else:
            secret = request.cookies.get(SESSION_COOKIE, "")
        try:
            actors = await self._actors_of(is_api, secret) if secret else []
            return any(trial is None or actor.covers(trial) for actor in actors)
        except NotSignedIn:
            return False

    async def _actors_of(self, is_api: bool, secret: str) -> list[Actor]:
        """Remembered briefly, so that a busy trial does not pay for two checks a request."""
        if monotonic() - self._since > _KEPT_SECONDS:
            self._actors, self._since = {}, monotonic()
        actors, key = self._actors, (is_api, digest_of(secret))
        if key not in actors:
            if is_api:
                actors[key] = [await run_in_threadpool(authenticate, self._service, secret)]
            else:
                actors[key] = (await run_in_threadpool(resume, self._service, secret)).actors
        return actors[key]
