"""A trial's definition, as far as the reader may see it."""

from typing import Any

from fastapi import Response

from app.accounts.permissions import Action
from app.reports.board.effects import analysis_facts
from app.reports.simulation.page import as_yaml
from app.trials.lifecycle import read_trial
from app.web.defining import fields
from app.web.defining.fields import write
from app.web.defining.form import in_words, value_at
from app.web.guard import Context, needs, router

routes = router()


def _facts(definition: dict[str, Any], listed: list[fields.FormField]) -> list[tuple[fields.FormField, str]]:
    given = ((field, value_at(definition, field.name)) for field in listed)
    texts = [(field, write(field.kind, value)) for field, value in given if value not in (None, {})]
    return [(field, dict(field.options).get(text, text)) for field, text in texts]


@routes.get("/definition", **needs(Action.READ_TRIALS))
def show_definition(ctx: Context, trial: str) -> Response:
    reply = read_trial(ctx.service, ctx.actor, trial)
    definition = reply.definition
    method = fields.methods()[definition["design"]["method"]]
    return ctx.page(
        "admin/definition.html",
        definition=definition,
        method=method,
        parameters=_facts(definition, fields.parameters_of(method.name)),
        analysis=analysis_facts(ctx.trial),
        own_analyses=[_facts(one, fields.ANALYSIS) for one in definition.get("secondary_outcomes", [])],
        monitoring=_facts(definition, fields.MONITORING),
        futility=_facts(definition, fields.FUTILITY),
        harm=_facts(definition, [fields.HARM_ALPHA]),
        calibration=reply.calibration,
        warnings=[in_words(warning) for warning in reply.warnings],
        text=as_yaml(definition),
    )
