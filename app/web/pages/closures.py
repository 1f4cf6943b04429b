"""Closing an arm or stopping a stratum, after a review of what will follow."""

import json

from fastapi import Response

from app.accounts.permissions import Action
from app.common.documents import read_json
from app.common.errors import InvalidInput
from app.common.paging import Paging
from app.spec.trial import stratum_name
from app.trials import closures
from app.trials.closures import ClosureRequest
from app.web.context import RequestContext
from app.web.guard import Context, needs, router

routes = router()


@routes.get("/closures", **needs(Action.MONITOR))
def closure_list(ctx: Context, trial: str) -> Response:
    found = closures.list_closures(ctx.service, ctx.actor, trial, ctx.parameters(Paging))
    # By its levels: a new site would move a stratum's position.
    strata = [(json.dumps(labels), stratum_name(labels)) for labels in ctx.trial.stratum_labels if labels]
    return ctx.page("monitoring/closures.html", closures=found, strata=strata)


def _request(ctx: RequestContext) -> ClosureRequest:
    stratum = read_json((ctx.text("stratum") or "null").encode(errors="replace"))
    return ClosureRequest.parse(ctx.filled("arm", "reason") | {"stratum": stratum})


@routes.post("/closures", **needs(Action.MONITOR))
def review(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        if not ctx.text("back"):
            ahead = closures.preview_closure(ctx.service, ctx.actor, trial, _request(ctx))
            return ctx.page("monitoring/confirm_closure.html", ahead=ahead)
    return closure_list(ctx, trial)


@routes.post("/closures/confirm", **needs(Action.MONITOR))
def confirm(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        if not isinstance(earlier := ctx.number("earlier"), int):
            raise InvalidInput("", "Review the closure before you confirm it.")
        _, made = closures.close(ctx.service, ctx.actor, trial, _request(ctx), earlier)
        notice = "The closure is in force." if made else "The closure is in force already."
        return ctx.redirect(ctx.at("closures"), notice)
    return closure_list(ctx, trial)
