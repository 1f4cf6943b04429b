"""Redacting an id or reasons, after a review. Every step is a POST, which keeps the name out of addresses."""

import re

from fastapi import Response

from app.accounts.permissions import Action
from app.common.errors import InvalidInput, NotFound
from app.common.model import Model
from app.common.text import Name
from app.trials import redactions
from app.trials.redactions import RedactionRequest
from app.web.context import RequestContext
from app.web.entries import entry_of
from app.web.guard import Context, needs, router

routes = router()


class _Whose(Model):
    participant: Name | None = None


@routes.get("/redact", **needs(Action.REDACT))
def start(ctx: Context) -> Response:
    return ctx.page("admin/redact.html")


@routes.post("/redact", **needs(Action.REDACT))
def choose(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        participant = _Whose.parse(ctx.filled("participant")).participant
        try:
            found = redactions.list_reasons(ctx.service, ctx.actor, trial, participant)
        except NotFound:
            raise InvalidInput("participant", "nobody in this trial has that id") from None
        entries = [entry_of(event, ctx.zone) for event in found]
        return ctx.page("admin/redact_choice.html", entries=entries, cut=len(found) == redactions.MAX_LISTED)
    return start(ctx)


def _request(ctx: RequestContext) -> RedactionRequest:
    ticked = [name.removeprefix("event-") for name in ctx.given if name.startswith("event-")]
    numbers = [*ticked, *re.findall(r"[^,;\s]+", ctx.text("events") or "")]
    if not all(re.fullmatch("[0-9]{1,15}", number) for number in numbers):
        raise InvalidInput("events", "must be whole numbers, separated by commas")
    return RedactionRequest.parse(
        ctx.filled("participant", "new_id", "reason") | {"events": [*map(int, numbers)]}
    )


@routes.post("/redact/review", **needs(Action.REDACT))
def review(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        if not ctx.text("back"):
            request = _request(ctx)
            plan = redactions.preview_redaction(ctx.service, ctx.actor, trial, request)
            entries = [entry_of(event, ctx.zone) for event in plan.reason_events]
            return ctx.page("admin/redact_review.html", plan=plan, entries=entries, asked=request.events)
    return choose(ctx, trial)


@routes.post("/redact/confirm", **needs(Action.REDACT))
def confirm(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        done, made = redactions.redact(ctx.service, ctx.actor, trial, _request(ctx))
        notice = (
            f"The text was redacted{'' if made else ' already'}. Event {done.event} of the audit log says so."
        )
        return ctx.redirect(
            ctx.at("redact"), notice, "Backups and downloads made before now still hold the text."
        )
    return choose(ctx, trial)
