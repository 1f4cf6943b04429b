"""One participant: their outcome, their deviations and emergency unblinding."""

from typing import Any, get_args

from fastapi import Response

from app.accounts.permissions import Action
from app.audit.events import DeviationKind
from app.common.errors import Conflict, InvalidInput
from app.trials.deviations import DeviationReport, UnblindingRequest, record_deviation, unblind
from app.trials.missing_codes import looks_like_code
from app.trials.outcomes import OutcomeReport, record_outcome
from app.web.clinical import clinical_page, named_participant, page_of, require_filled, typed_covariates
from app.web.context import RequestContext
from app.web.guard import Context, needs, router

routes = router()


@routes.get("/participant", **needs(Action.READ_PARTICIPANTS))
def participant_page(ctx: Context) -> Response:
    return clinical_page(ctx, "participant", participant=named_participant(ctx, arms=True))


@routes.post("/participant", **needs(Action.RECORD))
def record_or_correct(ctx: Context) -> Response:
    correcting = ctx.text("previous") is not None
    with ctx.attempt():
        require_filled(ctx, "value", *(["reason"] if correcting else []))
        if (value := _outcome(ctx, "value")) == _outcome(ctx, "previous"):
            raise InvalidInput("value", "is the one on record already; give the right one")
        _require_confirmed(ctx, value)
        participant = _report_outcome(ctx, value)
        address = ctx.at("due") if ctx.text("from") == "due" else page_of(ctx, participant)
        done = "corrected" if correcting else "recorded"
        return ctx.redirect(address, f"The outcome of {participant} is {done}.")
    return participant_page(ctx)


@routes.get("/retraction", **needs(Action.RECORD))
def retraction_form(ctx: Context) -> Response:
    return clinical_page(ctx, "retraction", participant=named_participant(ctx))


@routes.post("/retraction", **needs(Action.RECORD))
def retract(ctx: Context) -> Response:
    with ctx.attempt():
        require_filled(ctx, "reason")
        participant = _report_outcome(ctx, None)
        return ctx.redirect(page_of(ctx, participant), f"The outcome of {participant} is retracted.")
    return retraction_form(ctx)


def _require_confirmed(ctx: RequestContext, value: object) -> None:
    outcome = ctx.trial.outcome
    if looks_like_code(outcome, outcome.read("value", value)) and not ctx.text("confirm"):
        raise InvalidInput(
            "confirm",
            f"{ctx.text('value')} looks like a missing-data code. If there is no result, record nothing. "
            "If it is a real result, tick the box and send it again",
        )


def _outcome(ctx: RequestContext, name: str) -> object:
    return ctx.text(name) if ctx.trial.outcome.labels else ctx.number(name)


def _about_participant(ctx: RequestContext, *names: str, **more: object) -> dict[str, Any]:
    return {"participant": ctx.request.query_params.get("id", ""), **ctx.filled(*names), **more}


def _report_outcome(ctx: RequestContext, value: object) -> str:
    report = _about_participant(ctx, "reason", value=value, previous=_outcome(ctx, "previous"))
    try:
        reply, _ = record_outcome(ctx.service, ctx.actor, ctx.trial.id, OutcomeReport.parse(report))
    except Conflict as conflict:
        if conflict.cause != "outcome-differs":
            raise
        raise Conflict(
            conflict.cause,
            "The outcome was changed after you opened this page, so your entry was not saved. "
            "Check what is on record now before you send it again.",
        ) from None
    return reply.participant


@routes.get("/deviation", **needs(Action.RECORD))
def deviation_form(ctx: Context) -> Response:
    kind = ctx.text("kind") if ctx.text("kind") in get_args(DeviationKind) else None
    return clinical_page(ctx, "deviation", participant=named_participant(ctx), kind=kind)


@routes.post("/deviation", **needs(Action.RECORD))
def add_deviation(ctx: Context) -> Response:
    with ctx.attempt():
        names = ("kind", "reason", "arm", "code", "duplicate_of")
        report = _about_participant(ctx, *names, covariates=typed_covariates(ctx) or None)
        reply, _ = record_deviation(ctx.service, ctx.actor, ctx.trial.id, DeviationReport.parse(report))
        return ctx.redirect(page_of(ctx, reply.participant), "The deviation is recorded.")
    return deviation_form(ctx)


@routes.get("/unblinding", **needs(Action.UNBLIND))
def unblinding_form(ctx: Context) -> Response:
    return clinical_page(ctx, "unblinding", participant=named_participant(ctx), request=None)


@routes.post("/unblinding", **needs(Action.UNBLIND))
def confirm_or_unblind(ctx: Context) -> Response:
    """The arm is the answer to this POST and has no address, so it cannot be seen again without being logged."""
    participant, request = named_participant(ctx), None
    with ctx.attempt():
        request = UnblindingRequest.parse(_about_participant(ctx, "reason"))
        if ctx.text("confirmed"):
            answer = unblind(ctx.service, ctx.actor, ctx.trial.id, request)
            return clinical_page(ctx, "unblinded", participant=participant, answer=answer)
    return clinical_page(ctx, "unblinding", participant=participant, request=request)
