"""Passes each refusal of a known token, by the API or the console, to the audit log."""

import asyncio
import re
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from threading import Lock
from time import monotonic

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.accounts.tokens import TokenEnded
from app.api.problems import error_in
from app.common.errors import WrongRole, WrongScope
from app.http.logs import log
from app.trials.refusals import MAX_IN_WINDOW, Refusal, log_refusal
from app.trials.service import Service
from app.web.guard import StaleForm

_STATUSES = (303, 401, 403)  # the console sends a revoked token to the sign-in page
_TRIAL_ID = re.compile(r"[a-z0-9-]{1,64}")
_REPLY_WAITS_SECONDS = 2
_MAX_REMEMBERED = 10_000


class RefusalLog:
    """It runs outside the trials' queues and writes from one thread, so refusals hold one connection at most."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service
        self._writer = ThreadPoolExecutor(1, "refusals")
        self._lock = Lock()
        self._quiet_until: dict[Refusal, float] = {}  # so that a repeat costs no query
        self._waiting: Counter[str | None] = Counter()  # by token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def noting(message: Message) -> None:
            refusal = _refusal_in(scope) if message.get("status") in _STATUSES else None
            if refusal and (written := self._submit(refusal)):
                # Behind a busy trial, the reply goes first and the event follows.
                await asyncio.wait([asyncio.wrap_future(written)], timeout=_REPLY_WAITS_SECONDS)
            await send(message)

        await self._app(scope, receive, noting)

    def _submit(self, refusal: Refusal) -> Future[None] | None:
        key, token = replace(refusal, actor=refusal.actor.acting_for(None)), refusal.actor.holder_id
        with self._lock:
            if self._quiet_until.get(key, 0) > monotonic() or self._waiting[token] >= MAX_IN_WINDOW:
                return None
            if len(self._quiet_until) >= _MAX_REMEMBERED:
                self._quiet_until.clear()
            self._quiet_until[key] = float("inf")
            self._waiting[token] += 1
        return self._writer.submit(self._write, refusal, key)

    def _write(self, refusal: Refusal, key: Refusal) -> None:
        seconds = 0.0
        try:
            seconds = log_refusal(self._service, refusal).total_seconds()
        except Exception:  # the request stays refused, and its next repeat is tried again
            log.warning("A refusal could not be written to the audit log", exc_info=True)
        with self._lock:
            self._quiet_until[key] = monotonic() + seconds
            self._waiting -= Counter([refusal.actor.holder_id])


def _refusal_in(scope: Scope) -> Refusal | None:
    """None for a token that nobody issued: anyone could fill the log with those."""
    error, state = error_in(scope), scope.get("state", {})
    if "route" not in scope:
        return None
    request, trial = f"{scope['method']} {scope['route'].path_format}", scope["path_params"].get("trial", "")
    trial = trial if _TRIAL_ID.fullmatch(trial) else None
    if isinstance(error, TokenEnded):
        return Refusal(error.actor, error.cause, request, trial)
    actor = state["ctx"].signed_in if "ctx" in state else state.get("actor")
    if actor is None or isinstance(error, StaleForm) or not isinstance(error, WrongRole | WrongScope):
        return None
    return Refusal(actor, "wrong-role" if isinstance(error, WrongRole) else "wrong-scope", request, trial)
