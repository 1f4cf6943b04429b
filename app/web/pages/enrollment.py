"""Randomizing, or entering a manual assignment: the form, the review, then the assignment.

Each step is a GET and the id is the idempotency key, so going back, reloading or clicking twice is harmless.
"""

import re
from typing import Any

from fastapi import Response

from app.accounts.permissions import Action
from app.common.documents import MAX_BYTES, read_json
from app.common.errors import Conflict, Unavailable, join_fields
from app.common.model import shown
from app.common.times import now
from app.trials.enrollment import Enrollment, check_enrollment, enroll
from app.trials.participants import count_outstanding, read_slip
from app.web.clinical import clinical_page, typed_covariates
from app.web.context import RequestContext
from app.web.form_state import pack, unpack
from app.web.guard import Context, needs, router
from app.web.rendering import link

routes = router()
_WITHOUT_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")


@routes.get("/randomize", **needs(Action.RANDOMIZE))
def randomization_form(ctx: Context) -> Response:
    return _form(ctx, manual=False)


@routes.post("/randomize", **needs(Action.RANDOMIZE))
def check_randomization(ctx: Context) -> Response:
    return _to_review(ctx, manual=None)


@routes.get("/manual", **needs(Action.ENTER_MANUAL))
def manual_form(ctx: Context) -> Response:
    return _form(ctx, manual=True)


@routes.post("/manual", **needs(Action.ENTER_MANUAL))
def check_manual(ctx: Context) -> Response:
    typed = ctx.filled("manual.arm", "manual.reason", "manual.assigned_at")
    manual = {name.removeprefix("manual."): text for name, text in typed.items()}
    if _WITHOUT_OFFSET.fullmatch(manual.get("assigned_at", "")):
        manual["assigned_at"] += "Z"  # the field asks for UTC, and a browser sends no offset
    return _to_review(ctx, manual)


def _form(ctx: RequestContext, manual: bool) -> Response:
    kept = _as_typed(_entry(ctx)) if "entry" in ctx.request.query_params else {}
    timed = not manual and any(outcome.due_after_days is not None for outcome in ctx.trial.outcomes)
    owed = count_outstanding(ctx.service, ctx.actor, ctx.trial.id) if timed else (0, 0)
    return clinical_page(ctx, "enroll", manual=manual, kept=kept, now=now(), owed=owed)


def _to_review(ctx: RequestContext, manual: dict[str, str] | None) -> Response:
    with ctx.attempt():
        typed = {**ctx.filled("id", "site"), "covariates": typed_covariates(ctx), "manual": manual}
        preview = check_enrollment(ctx.service, ctx.actor, ctx.trial.id, Enrollment.parse(typed))
        entry = pack(ctx, preview.request.model_dump_json().encode())
        return ctx.redirect(link(ctx.at("review"), entry=entry))
    return _form(ctx, manual is not None)


def _entry(ctx: RequestContext) -> Enrollment:
    return Enrollment.parse(read_json(unpack(ctx, ctx.request.query_params.get("entry"), MAX_BYTES)))


def _as_typed(entry: Enrollment) -> dict[str, Any]:
    kept = {join_fields("covariates", name): shown(value) for name, value in entry.covariates.items()}
    if manual := entry.manual:
        moment = f"{manual.assigned_at:%Y-%m-%dT%H:%M}" if manual.assigned_at else ""
        kept |= {"manual.arm": manual.arm, "manual.reason": manual.reason, "manual.assigned_at": moment}
    return kept | {"id": entry.id, "site": entry.site or ""}


@routes.get("/review", **needs(Action.ENROLL))
def review(ctx: Context) -> Response:
    preview = check_enrollment(ctx.service, ctx.actor, ctx.trial.id, _entry(ctx))
    return clinical_page(ctx, "review", preview=preview, entry=preview.request)


@routes.post("/review", **needs(Action.ENROLL))
def confirm(ctx: Context) -> Response:
    entry = _entry(ctx)
    with ctx.attempt():
        assignment, created = enroll(ctx.service, ctx.actor, ctx.trial.id, entry)
        repeat = "This id was confirmed more than once. It has one assignment, the first, shown here."
        address = link(ctx.at("assignment"), id=assignment.id)
        return ctx.redirect(address, warning=None if created else repeat)
    if isinstance(ctx.error, Unavailable):
        return clinical_page(ctx, "retry", entry=entry)
    if isinstance(ctx.error, Conflict):
        return review(ctx)
    return clinical_page(ctx, "enroll", manual=bool(entry.manual), kept=_as_typed(entry), now=now())


@routes.get("/assignment", **needs(Action.READ_PARTICIPANTS))
def assignment(ctx: Context) -> Response:
    participant = read_slip(ctx.service, ctx.actor, ctx.trial.id, ctx.request.query_params.get("id", ""))
    return clinical_page(ctx, "assignment", participant=participant)
