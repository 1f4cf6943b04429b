"""One participant: their outcome, their deviations and emergency unblinding."""

from typing import Any, get_args

from fastapi import Response

from app.accounts.permissions import Action
from app.audit.events import DeviationKind
from app.common.errors import Conflict, InvalidInput
from app.common.model import shown
from app.outcomes.base import OutcomeType, Value
from app.trials.deviations import DeviationReport, UnblindingRequest, record_deviation, unblind
from app.trials.missing_codes import looks_like_code, number_of
from app.trials.outcomes import OutcomeReport, record_outcome
from app.trials.participants import Participant
from app.web.clinical import clinical_page, named_participant, page_of, require_filled, typed_covariates
from app.web.context import RequestContext
from app.web.guard import Context, needs, router
from app.web.outcome_entry import as_field, chosen_outcome, from_field, start_of, typed_follow_up, with_date
from app.web.rendering import link

routes = router()
_SAME = "is the one on record already; give the right one"


def _outcome_page(ctx: RequestContext, template: str, participant: Participant) -> Response:
    secondary, outcome = chosen_outcome(ctx)
    return clinical_page(
        ctx,
        template,
        participant=participant,
        outcome=outcome,
        secondary=secondary,
        values=_values(ctx, participant),
        as_field=as_field,
        with_date=with_date,
        start=start_of(ctx, participant),
    )


def _values(ctx: RequestContext, participant: Participant) -> dict[str, Value | None]:
    return {ctx.trial.outcome.key: participant.outcome, **(participant.secondary_outcomes or {})}


@routes.get("/participant", **needs(Action.READ_PARTICIPANTS))
def participant_page(ctx: Context) -> Response:
    return _outcome_page(ctx, "participant", named_participant(ctx, arms=True))


@routes.post("/participant", **needs(Action.RECORD))
def record_or_correct(ctx: Context) -> Response:
    correcting, (_, outcome) = ctx.text("previous") is not None, chosen_outcome(ctx)
    with ctx.attempt():
        require_filled(ctx, *([] if outcome.grows else ["value"]), *(["reason"] if correcting else []))
        value = (_follow_up if outcome.grows else _single_value)(ctx, outcome, correcting)
        participant = _report_outcome(ctx, value)
        if ctx.text("from") == "due":
            return _done(ctx, participant, "recorded", ctx.at("due"))
        return _done(ctx, participant, "corrected" if correcting else "recorded")
    return participant_page(ctx)


@routes.get("/retraction", **needs(Action.RECORD))
def retraction_form(ctx: Context) -> Response:
    return _outcome_page(ctx, "retraction", named_participant(ctx))


@routes.post("/retraction", **needs(Action.RECORD))
def retract(ctx: Context) -> Response:
    with ctx.attempt():
        require_filled(ctx, "reason")
        return _done(ctx, _report_outcome(ctx, None), "retracted")
    return retraction_form(ctx)


def _done(ctx: RequestContext, participant: str, done: str, address: str | None = None) -> Response:
    secondary, outcome = chosen_outcome(ctx)
    name = f" “{outcome.heading[:100]}”" if outcome.label or secondary else ""
    address = address or link(ctx.at("participant"), id=participant, outcome=secondary)
    return ctx.redirect(address, f"The outcome{name} of {participant} is {done}.")


def _single_value(ctx: RequestContext, outcome: OutcomeType, correcting: bool) -> Value:
    value = outcome.read("value", typed := from_field(ctx, outcome, "value"))
    if correcting and typed == from_field(ctx, outcome, "previous"):
        raise InvalidInput("value", _SAME)
    _require_confirmed(ctx, outcome, value)
    return value


def _follow_up(ctx: RequestContext, outcome: OutcomeType, correcting: bool) -> Value:
    """The page can hold two forms, one to lengthen it and one to correct it, so their fields differ in name."""
    participant, name = named_participant(ctx), "right" if correcting else "value"
    value = typed_follow_up(ctx, outcome, name, start_of(ctx, participant))
    known, field = _values(ctx, participant)[outcome.key], "date" if ctx.text(f"{name}.date") else "time"
    if correcting and value == from_field(ctx, outcome, "previous"):
        raise InvalidInput(f"{name}.{field}", _SAME)
    if not correcting and known is not None and value != known and not outcome.extends(known, value):
        raise InvalidInput(
            f"{name}.{field}",
            f"does not lengthen what is on record: {with_date(outcome, known, start_of(ctx, participant))}. "
            "If the record is wrong, open “Correct or retract it” and give a reason",
        )
    if field == "time":
        _require_confirmed(ctx, outcome, value)
    return value


def _require_confirmed(ctx: RequestContext, outcome: OutcomeType, value: Value) -> None:
    if looks_like_code(outcome, value) and not ctx.text("confirm"):
        raise InvalidInput(
            "confirm",
            f"{shown(number_of(value))} looks like a missing-data code. If there is no result, record nothing. "
            "If it is a real result, tick the box and send it again",
        )


def _about_participant(ctx: RequestContext, *names: str, **more: object) -> dict[str, Any]:
    return {"participant": ctx.request.query_params.get("id", ""), **ctx.filled(*names), **more}


def _report_outcome(ctx: RequestContext, value: object) -> str:
    secondary, outcome = chosen_outcome(ctx)
    previous = from_field(ctx, outcome, "previous")
    report = _about_participant(ctx, "reason", outcome=secondary, value=value, previous=previous)
    try:
        reply, _ = record_outcome(ctx.service, ctx.actor, ctx.trial.id, OutcomeReport.parse(report))
    except Conflict as conflict:
        if conflict.cause != "outcome-differs":
            raise
        raise Conflict(
            conflict.cause,
            "This follow-up was corrected earlier, so your entry was not saved. "
            "To go back to it, open “Correct or retract it” and give a reason."
            if outcome.grows and previous is None
            else "The outcome was changed after you opened this page, so your entry was not saved. "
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
