"""Randomizing, or entering a manual assignment: the form, the review, then the assignment.

Each step is a GET and the id is the idempotency key, so going back, reloading or clicking twice is harmless.
"""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

from fastapi import Response

from app.accounts.permissions import Action
from app.common.documents import MAX_BYTES, read_json
from app.common.errors import Conflict, InvalidInput, NotEligible, Unavailable, join_fields
from app.common.model import shown
from app.common.times import local_moment, now
from app.protocol.conduct import Answers, format_in_words, unmet
from app.trials.enrollment import Enrollment, check_enrollment, enroll, who_enrolled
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
    return _to_review(ctx, manual=False)


@routes.get("/manual", **needs(Action.ENTER_MANUAL))
def manual_form(ctx: Context) -> Response:
    return _form(ctx, manual=True)


@routes.post("/manual", **needs(Action.ENTER_MANUAL))
def check_manual(ctx: Context) -> Response:
    return _to_review(ctx, manual=True)


def _typed_manual(ctx: RequestContext) -> dict[str, str]:
    typed = ctx.filled("manual.arm", "manual.reason", "manual.assigned_at")
    manual = {name.removeprefix("manual."): text for name, text in typed.items()}
    wall_clock = None
    with suppress(ValueError):  # what is no time stays text, for the use case to refuse
        if _WITHOUT_OFFSET.fullmatch(manual.get("assigned_at", "")):  # as a browser sends it
            wall_clock = datetime.fromisoformat(manual["assigned_at"])
    if wall_clock:
        zone = ctx.trial.zone(ctx.text("site"))
        if (moment := local_moment(wall_clock, zone)) is None:
            raise InvalidInput("manual.assigned_at", f"is not a time that clocks showed in {zone}")
        manual["assigned_at"] = moment.isoformat()
    return manual


def _typed_answers(ctx: RequestContext) -> Answers:
    typed = {one.name: ctx.text(join_fields("eligibility", one.name)) for one in ctx.trial.questions}
    return {name: text == "yes" for name, text in typed.items() if text in ("yes", "no")}


def _form(ctx: RequestContext, manual: bool) -> Response:
    kept = _as_typed(ctx, _entry(ctx)) if "entry" in ctx.request.query_params else {}
    timed = not manual and any(outcome.due_after_days is not None for outcome in ctx.trial.outcomes)
    owed = count_outstanding(ctx.service, ctx.actor, ctx.trial.id) if timed else (0, 0)
    return clinical_page(
        ctx,
        "enroll",
        manual=manual,
        kept=kept,
        now=now(),
        owed=owed,
        id_format=ctx.trial.id_format and format_in_words(ctx.trial.id_format),
        failed=unmet(ctx.trial.questions, _typed_answers(ctx)) if isinstance(ctx.error, NotEligible) else [],
    )


def _to_review(ctx: RequestContext, manual: bool) -> Response:
    with ctx.attempt():
        typed = {
            **ctx.filled("id", "site"),
            "covariates": typed_covariates(ctx),
            "eligibility": _typed_answers(ctx),
            "manual": _typed_manual(ctx) if manual else None,
        }
        preview = check_enrollment(ctx.service, ctx.actor, ctx.trial.id, Enrollment.parse(typed))
        entry = pack(ctx, preview.request.model_dump_json().encode())
        return ctx.redirect(link(ctx.at("review"), entry=entry))
    return _form(ctx, manual)


def _entry(ctx: RequestContext) -> Enrollment:
    return Enrollment.parse(read_json(unpack(ctx, ctx.request.query_params.get("entry"), MAX_BYTES)))


def _as_typed(ctx: RequestContext, entry: Enrollment) -> dict[str, Any]:
    kept = {join_fields("covariates", name): shown(value) for name, value in entry.covariates.items()}
    for one in ctx.trial.questions:
        answer = {True: "yes", False: "no", None: "unknown"}[entry.eligibility.get(one.name)]
        kept[join_fields("eligibility", one.name)] = answer
    if manual := entry.manual:
        zone = ctx.trial.zone(entry.site)
        moment = f"{manual.assigned_at.astimezone(zone):%Y-%m-%dT%H:%M}" if manual.assigned_at else ""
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
    return _form(ctx, entry.manual is not None)


@routes.get("/assignment", **needs(Action.READ_PARTICIPANTS))
def assignment(ctx: Context) -> Response:
    participant = read_slip(ctx.service, ctx.actor, ctx.trial.id, ctx.request.query_params.get("id", ""))
    person = who_enrolled(ctx.service, ctx.actor, ctx.trial.id, participant.id)
    return clinical_page(ctx, "assignment", participant=participant, randomized_by=person)
