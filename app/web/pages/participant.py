"""One participant: their outcome, their deviations and emergency unblinding."""

from typing import Any, get_args

from fastapi import Response

from app.definition.errors import InvalidInput
from app.trials.access import Action
from app.trials.deviations import DeviationReport, UnblindingRequest, record_deviation, unblind
from app.trials.errors import Conflict
from app.trials.outcomes import OutcomeReport, record_outcome
from app.trials.participants import DeviationKind
from app.web.clinical import clinical_page, named_participant, page_of, require_filled, typed_covariates
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router()


@routes.get("/participant", **needs(Action.READ_PARTICIPANTS))
def participant_page(visit: TheVisit) -> Response:
    return clinical_page(visit, "participant", participant=named_participant(visit))


@routes.post("/participant", **needs(Action.RECORD))
def record_or_correct(visit: TheVisit) -> Response:
    correcting = visit.text("previous") is not None
    with visit.attempt():
        require_filled(visit, "value", *["reason"] * correcting)
        if (value := _outcome(visit, "value")) == _outcome(visit, "previous"):
            raise InvalidInput("value", "is the one on record already; give the right one")
        participant = _report_outcome(visit, value)
        address = visit.at("due") if visit.text("from") == "due" else page_of(visit, participant)
        done = "corrected" if correcting else "recorded"
        return visit.redirect(address, f"The outcome of {participant} is {done}.")
    return participant_page(visit)


@routes.get("/retraction", **needs(Action.RECORD))
def retraction_form(visit: TheVisit) -> Response:
    return clinical_page(visit, "retraction", participant=named_participant(visit))


@routes.post("/retraction", **needs(Action.RECORD))
def retract(visit: TheVisit) -> Response:
    with visit.attempt():
        require_filled(visit, "reason")
        participant = _report_outcome(visit, None)
        return visit.redirect(page_of(visit, participant), f"The outcome of {participant} is retracted.")
    return retraction_form(visit)


def _outcome(visit: Visit, name: str) -> object:
    return visit.text(name) if visit.trial.binary else visit.number(name)


def _about_participant(visit: Visit, *names: str, **more: object) -> dict[str, Any]:
    return {"participant": visit.request.query_params.get("id", ""), **visit.filled(*names), **more}


def _report_outcome(visit: Visit, value: object) -> str:
    report = _about_participant(visit, "reason", value=value, previous=_outcome(visit, "previous"))
    try:
        reply, _ = record_outcome(visit.service, visit.actor, visit.trial.id, OutcomeReport.parse(report))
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
def deviation_form(visit: TheVisit) -> Response:
    kind = visit.text("kind") if visit.text("kind") in get_args(DeviationKind) else None
    return clinical_page(visit, "deviation", participant=named_participant(visit), kind=kind)


@routes.post("/deviation", **needs(Action.RECORD))
def add_deviation(visit: TheVisit) -> Response:
    with visit.attempt():
        names = ("kind", "reason", "arm", "code", "duplicate_of")
        report = _about_participant(visit, *names, covariates=typed_covariates(visit) or None)
        reply, _ = record_deviation(visit.service, visit.actor, visit.trial.id, DeviationReport.parse(report))
        return visit.redirect(page_of(visit, reply.participant), "The deviation is recorded.")
    return deviation_form(visit)


@routes.get("/unblinding", **needs(Action.UNBLIND))
def unblinding_form(visit: TheVisit) -> Response:
    return clinical_page(visit, "unblinding", participant=named_participant(visit), request=None)


@routes.post("/unblinding", **needs(Action.UNBLIND))
def confirm_or_unblind(visit: TheVisit) -> Response:
    """The arm is the answer to this POST and has no address, so it cannot be seen again without being logged."""
    participant, request = named_participant(visit), None
    with visit.attempt():
        request = UnblindingRequest.parse(_about_participant(visit, "reason"))
        if visit.text("confirmed"):
            answer = unblind(visit.service, visit.actor, visit.trial.id, request)
            return clinical_page(visit, "unblinded", participant=participant, answer=answer)
    return clinical_page(visit, "unblinding", participant=participant, request=request)
