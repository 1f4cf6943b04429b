"""Randomizing, or entering a manual assignment: the form, the review, then the assignment.

Each step is a GET and the id is the idempotency key, so going back, reloading or clicking twice is harmless.
"""

import re
from typing import Any

from fastapi import Response

from app.definition.documents import MOST_BYTES, read_json
from app.definition.errors import join_fields
from app.definition.times import now
from app.store.database import Unavailable
from app.trials.access import Action
from app.trials.enrollment import Enrollment, check_enrollment, enroll
from app.trials.errors import Conflict
from app.web.carrying import pack, unpack
from app.web.clinical import clinical_page, named_participant, typed_covariates
from app.web.guard import TheVisit, needs, router
from app.web.rendering import link, shown
from app.web.visit import Visit

routes = router()
_WITHOUT_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")


@routes.get("/randomize", **needs(Action.RANDOMIZE))
def randomization_form(visit: TheVisit) -> Response:
    return _form(visit, manual=False)


@routes.post("/randomize", **needs(Action.RANDOMIZE))
def check_randomization(visit: TheVisit) -> Response:
    return _to_review(visit, manual=None)


@routes.get("/manual", **needs(Action.ENTER_MANUAL))
def manual_form(visit: TheVisit) -> Response:
    return _form(visit, manual=True)


@routes.post("/manual", **needs(Action.ENTER_MANUAL))
def check_manual(visit: TheVisit) -> Response:
    typed = visit.filled("manual.arm", "manual.reason", "manual.assigned_at")
    manual = {name.removeprefix("manual."): text for name, text in typed.items()}
    if _WITHOUT_OFFSET.fullmatch(manual.get("assigned_at", "")):
        manual["assigned_at"] += "Z"  # the field asks for UTC, and a browser sends no offset
    return _to_review(visit, manual)


def _form(visit: Visit, manual: bool) -> Response:
    kept = _as_typed(_entry(visit)) if "entry" in visit.request.query_params else {}
    return clinical_page(visit, "enroll", manual=manual, kept=kept, now=now())


def _to_review(visit: Visit, manual: dict[str, str] | None) -> Response:
    with visit.attempt():
        typed = {**visit.filled("id", "site"), "covariates": typed_covariates(visit), "manual": manual}
        prospect = check_enrollment(visit.service, visit.actor, visit.trial.id, Enrollment.parse(typed))
        entry = pack(visit, prospect.request.model_dump_json().encode())
        return visit.redirect(link(visit.at("review"), entry=entry))
    return _form(visit, manual is not None)


def _entry(visit: Visit) -> Enrollment:
    return Enrollment.parse(read_json(unpack(visit, visit.request.query_params.get("entry"), MOST_BYTES)))


def _as_typed(entry: Enrollment) -> dict[str, Any]:
    kept = {join_fields("covariates", name): shown(value) for name, value in entry.covariates.items()}
    if manual := entry.manual:
        moment = f"{manual.assigned_at:%Y-%m-%dT%H:%M}" if manual.assigned_at else ""
        kept |= {"manual.arm": manual.arm, "manual.reason": manual.reason, "manual.assigned_at": moment}
    return kept | {"id": entry.id, "site": entry.site or ""}


@routes.get("/review", **needs(Action.ENROLL))
def review(visit: TheVisit) -> Response:
    prospect = check_enrollment(visit.service, visit.actor, visit.trial.id, _entry(visit))
    return clinical_page(visit, "review", prospect=prospect, entry=prospect.request)


@routes.post("/review", **needs(Action.ENROLL))
def confirm(visit: TheVisit) -> Response:
    entry = _entry(visit)
    with visit.attempt():
        assignment, created = enroll(visit.service, visit.actor, visit.trial.id, entry)
        repeat = "This id was confirmed more than once. It has one assignment, the first, shown here."
        address = link(visit.at("assignment"), id=assignment.id)
        return visit.redirect(address, warning=None if created else repeat)
    if isinstance(visit.error, Unavailable):
        return clinical_page(visit, "retry", entry=entry)
    if isinstance(visit.error, Conflict):
        return review(visit)
    return clinical_page(visit, "enroll", manual=bool(entry.manual), kept=_as_typed(entry), now=now())


@routes.get("/assignment", **needs(Action.READ_PARTICIPANTS))
def assignment(visit: TheVisit) -> Response:
    return clinical_page(visit, "assignment", participant=named_participant(visit))
