"""What the pages of sites and pharmacies share: reading their forms, and putting faults in their words."""

import re
from functools import partial
from typing import Any

from starlette.responses import Response

from app.common.errors import FieldError, InvalidInput, join_fields
from app.protocol.trial import Trial
from app.reports.board.words import written_out
from app.trials.participants import Participant, read_participant
from app.web.context import RequestContext
from app.web.rendering import link

LABELS = {
    "id": "Participant id",
    "value": "Outcome",
    **{
        f"{name}.{part}": label
        for name in ("value", "right")
        for part, label in (("event", "Event"), ("date", "Date"), ("time", "Time since randomization"))
    },
    "covariates": "Corrected details",
    "duplicate_of": "The other id",
    "manual.arm": "Arm that was assigned",
    "manual.reason": "Reason",
    "manual.assigned_at": "Time of assignment",
    "participant_column": "Column of ids",
    "outcome_column": "Column of outcomes",
    "event_column": "Column of events",
    "missing": "Codes for no outcome",
    "decimal": "Decimal mark",
    "encoding": "Encoding",
    "sheet": "Sheet",
}
_FIELD_IN_MESSAGE = re.compile(r"`(\w+)`|\b(manual\.assigned_at)\b")


def label_of(trial: Trial, field: str) -> str:
    own = {join_fields("covariates", one.name): one.heading for one in trial.covariates}
    own |= {join_fields("eligibility", one.name): one.question for one in trial.questions}
    own["manual.assigned_at"] = f"Time of assignment ({'local' if trial.site_settings else trial.zone()})"
    return own.get(field) or LABELS.get(field, field.capitalize())


def screening_labels(trial: Trial) -> dict[str, str]:
    asked = {one.name: f"“{'No' if one.must_be else 'Yes'}” to: {one.question}" for one in trial.questions}
    return {name: asked.get(name) or written_out(name) for name in trial.screening_categories}


def plainly(message: str) -> str:
    """A message that was written for the API, with the form's labels for the fields that it names."""
    return _FIELD_IN_MESSAGE.sub(
        lambda found: f"“{LABELS[name]}”" if (name := found[1] or found[2]) in LABELS else found[0], message
    )


def clinical_page(ctx: RequestContext, template: str, **values: Any) -> Response:
    options = [(outcome.key, outcome.heading) for outcome in ctx.trial.outcomes]
    labels = partial(label_of, ctx.trial)
    return ctx.page(
        f"clinical/{template}.html", label_of=labels, plainly=plainly, outcome_options=options, **values
    )


def require_filled(ctx: RequestContext, *names: str) -> None:
    """For fields where a blank would mean something else to the use case, such as a retraction."""
    if faults := [FieldError(name, "is required") for name in names if ctx.text(name) is None]:
        raise InvalidInput.of(faults)


def typed_covariates(ctx: RequestContext) -> dict[str, object]:
    """Those that were filled in."""
    typed = {
        covariate.name: (ctx.number if covariate.numeric else ctx.text)(
            join_fields("covariates", covariate.name)
        )
        for covariate in ctx.trial.covariates
    }
    return {name: value for name, value in typed.items() if value is not None}


def named_participant(ctx: RequestContext, arms: bool = False) -> Participant:
    """The one in the address. Asking for the arm makes it a logged read."""
    participant = ctx.request.query_params.get("id", "")
    return read_participant(ctx.service, ctx.actor, ctx.trial.id, participant, arms)


def page_of(ctx: RequestContext, participant: str) -> str:
    return link(ctx.at("participant"), id=participant)
