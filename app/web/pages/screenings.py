"""Counting those who were screened and not randomized."""

from uuid import uuid4

from fastapi import Response

from app.accounts.permissions import Action
from app.protocol.conduct import OTHER_REASON
from app.trials.screenings import Screening, count_screenings, record_screening
from app.web.clinical import clinical_page, screening_labels
from app.web.guard import Context, needs, router

routes = router()


@routes.get("/screening", **needs(Action.SCREEN))
def screening_form(ctx: Context) -> Response:
    return clinical_page(
        ctx,
        "screening",
        labels=screening_labels(ctx.trial),
        request_id=uuid4().hex,  # so that a second click, or a reload, counts nobody twice
        counts=count_screenings(ctx.service, ctx.actor, ctx.trial.id),
    )


@routes.post("/screening", **needs(Action.SCREEN))
def add_screening(ctx: Context) -> Response:
    with ctx.attempt():
        typed = ctx.filled("site", "reason", "request_id")
        if typed.get("reason") == OTHER_REASON:
            typed["reason"] = ctx.text("words") or OTHER_REASON
        _, created = record_screening(ctx.service, ctx.actor, ctx.trial.id, Screening.parse(typed))
        if created:
            return ctx.redirect(
                ctx.at("screening"), "One more person is counted as screened and not randomized."
            )
        return ctx.redirect(ctx.at("screening"), warning="This form was sent before, so it counts only once.")
    return screening_form(ctx)


@routes.get("/screenings", **needs(Action.READ_SCREENINGS))
def screening_counts(ctx: Context) -> Response:
    counts = count_screenings(ctx.service, ctx.actor, ctx.trial.id)
    return ctx.page("conduct/screenings.html", labels=screening_labels(ctx.trial), counts=counts)
