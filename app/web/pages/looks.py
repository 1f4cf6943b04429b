"""Looks and their reports."""

from fastapi import Response

from app.definition.errors import InvalidInput
from app.http.downloads import report_reply
from app.reports.board import evidence, findings, record
from app.reports.board.document import Section
from app.reports.board.rerandomization import p_values
from app.reports.editions import Edition, look_report
from app.trials import looks
from app.trials.access import Action
from app.trials.errors import Conflict
from app.trials.oversight import read_decisions, read_look_in_full
from app.trials.rerandomizations import RerandomizationRequest, submit_rerandomization
from app.web.guard import TheVisit, needs, router

routes = router()


@routes.get("/looks", **needs(Action.READ_RESULTS))
def look_list(visit: TheVisit, trial: str) -> Response:
    history, closures = read_decisions(visit.service, visit.actor, trial)
    told = [(look, findings.gist(history.upto(look.number))) for look in reversed(history.looks)]
    plan = [Section("The monitoring plan", list(record.plan(history)))] if history.trial.monitoring else []
    return visit.page("monitoring/looks.html", looks=told, closures=closures, sections=plan)


@routes.get("/looks/next", **needs(Action.MONITOR))
def look_form(visit: TheVisit, trial: str) -> Response:
    try:
        coming, obstacle = looks.next_look(visit.service, visit.actor, trial), ""
    except Conflict as error:
        coming, obstacle = None, str(error)
    return visit.page("monitoring/next_look.html", coming=coming, obstacle=obstacle)


@routes.post("/looks/next", **needs(Action.MONITOR))
def take_look(visit: TheVisit, trial: str) -> Response:
    with visit.attempt():
        asked = {"number": visit.number("number"), "final": bool(visit.text("final"))}
        request = looks.LookRequest.parse(asked | visit.filled("reason"))
        if not visit.text("confirm"):
            raise InvalidInput("confirm", "tick this box to take the look")
        look, taken = looks.take_look(visit.service, visit.actor, trial, request)
        address = visit.at(f"looks/{look.number}")
        if taken:
            return visit.redirect(address, f"Look {look.number} is taken.")
        return visit.redirect(address, warning=f"Look {look.number} was taken already. Here it is.")
    return look_form(visit, trial)


@routes.get("/looks/{number}", **needs(Action.READ_RESULTS))
def one_look(visit: TheVisit, trial: str, number: int) -> Response:
    history, test = read_look_in_full(visit.service, visit.actor, trial, number)
    sections = [
        Section("Summary", list(findings.findings(history))),
        Section("The comparisons", list(evidence.comparisons(history))),
        Section("The evidence against its boundaries", list(evidence.across_looks(history))),
        Section("Looks and alpha spent", list(record.spending(history))),
        *([Section("Re-randomization test", list(p_values(history.trial, test)))] if test else []),
    ]
    return visit.page("monitoring/look.html", look=history.looks[-1], sections=sections, tested=bool(test))


@routes.post("/looks/{number}/rerandomizations", **needs(Action.MONITOR))
def rerandomize(visit: TheVisit, trial: str, number: int) -> Response:
    with visit.attempt():
        asked = {name: visit.number(name) for name in visit.filled("repeats")}
        job = submit_rerandomization(
            visit.service, visit.actor, trial, number, RerandomizationRequest.parse(asked)
        )
        return visit.redirect(f"/jobs/{job.id}")
    return one_look(visit, trial, number)


@routes.get("/looks/{number}/report", **needs(Action.READ_OPEN_REPORT))
def report(visit: TheVisit, trial: str, number: int) -> Response:
    wanted = visit.parameters(Edition)
    definition, content = look_report(visit.service, visit.actor, trial, number, wanted)
    return report_reply(definition, f"look-{number}-{wanted.edition}.{wanted.format}", content)


@routes.get("/reports", **needs(Action.READ_OPEN_REPORT))
def open_reports(visit: TheVisit, trial: str) -> Response:
    return visit.page("monitoring/reports.html", looks=looks.list_notices(visit.service, visit.actor, trial))
