"""Closing an arm or stopping a stratum, after a review of what will follow."""

import json

from fastapi import Response

from app.definition.documents import read_json
from app.definition.errors import InvalidInput
from app.definition.outline import stratum_name
from app.trials import closures
from app.trials.access import Action
from app.trials.closures import ClosureRequest
from app.trials.paging import Paging
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router()


@routes.get("/closures", **needs(Action.MONITOR))
def closure_list(visit: TheVisit, trial: str) -> Response:
    found = closures.list_closures(visit.service, visit.actor, trial, visit.parameters(Paging))
    # By its levels: a new site would move a stratum's position.
    strata = [(json.dumps(labels), stratum_name(labels)) for labels in visit.trial.stratum_labels if labels]
    return visit.page("monitoring/closures.html", closures=found, strata=strata)


def _request(visit: Visit) -> ClosureRequest:
    stratum = read_json((visit.text("stratum") or "null").encode(errors="replace"))
    return ClosureRequest.parse(visit.filled("arm", "reason") | {"stratum": stratum})


@routes.post("/closures", **needs(Action.MONITOR))
def review(visit: TheVisit, trial: str) -> Response:
    with visit.attempt():
        if not visit.text("back"):
            ahead = closures.foresee(visit.service, visit.actor, trial, _request(visit))
            return visit.page("monitoring/confirm_closure.html", ahead=ahead)
    return closure_list(visit, trial)


@routes.post("/closures/confirm", **needs(Action.MONITOR))
def confirm(visit: TheVisit, trial: str) -> Response:
    with visit.attempt():
        if not isinstance(earlier := visit.number("earlier"), int):
            raise InvalidInput("", "Review the closure before you confirm it.")
        _, made = closures.close(visit.service, visit.actor, trial, _request(visit), earlier)
        return visit.redirect(visit.at("closures"), f"The closure is in force{' already' * (not made)}.")
    return closure_list(visit, trial)
