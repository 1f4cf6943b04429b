"""Looks and their reports."""

from fastapi import Response

from app.accounts.permissions import Action
from app.common.errors import Conflict, InvalidInput
from app.http.downloads import report_reply
from app.jobs.rerandomizations import RerandomizationRequest, submit_rerandomization
from app.reports.board import evidence, findings, outcomes, record, sensitivity
from app.reports.board.document import Section
from app.reports.board.evidence import p_values
from app.reports.board.forest import effect_sizes
from app.reports.board.live import strata_per_page
from app.reports.editions import Edition, current_report, look_report, read_masking_key
from app.reports.oversight import read_decisions, read_look_in_full
from app.trials import looks
from app.web.guard import Context, needs, router

routes = router()


@routes.get("/looks", **needs(Action.READ_RESULTS))
def look_list(ctx: Context, trial: str) -> Response:
    history, closures = read_decisions(ctx.service, ctx.actor, trial)
    told = [(look, findings.gist(history.upto(look.number))) for look in reversed(history.looks)]
    plan = [Section("The monitoring plan", list(record.plan(history)))] if history.trial.monitoring else []
    return ctx.page("monitoring/looks.html", looks=told, closures=closures, sections=plan)


@routes.get("/looks/next", **needs(Action.MONITOR))
def look_form(ctx: Context, trial: str) -> Response:
    try:
        coming, obstacle = looks.next_look(ctx.service, ctx.actor, trial), ""
    except Conflict as error:
        coming, obstacle = None, str(error)
    return ctx.page("monitoring/next_look.html", coming=coming, obstacle=obstacle)


@routes.post("/looks/next", **needs(Action.MONITOR))
def take_look(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        asked = {"number": ctx.number("number"), "final": bool(ctx.text("final"))}
        request = looks.LookRequest.parse(asked | ctx.filled("reason"))
        if not ctx.text("confirm"):
            raise InvalidInput("confirm", "tick this box to take the look")
        look, taken = looks.take_look(ctx.service, ctx.actor, trial, request)
        address = ctx.at(f"looks/{look.number}")
        if taken:
            return ctx.redirect(address, f"Look {look.number} is taken.")
        return ctx.redirect(address, warning=f"Look {look.number} was taken already. Here it is.")
    return look_form(ctx, trial)


@routes.get("/looks/{number}", **needs(Action.READ_RESULTS))
def one_look(ctx: Context, trial: str, number: int) -> Response:
    history, results, test = read_look_in_full(ctx.service, ctx.actor, trial, number)
    definition = history.trial
    # Of many strata, the closed report chooses which to show.
    shown = range(definition.stratum_count * (definition.stratum_count <= strata_per_page(definition)))
    sections = [
        Section("Summary", list(findings.findings(history, results))),
        Section("The comparisons", list(evidence.comparisons(history))),
        Section("The evidence against its boundaries", list(evidence.across_looks(history))),
        *record.boundaries_to_come(history),
        outcomes.primary_section(results[0]),
        Section(
            "The size of the effect", list(effect_sizes(definition, history.looks[-1].statistics, shown))
        ),
        *outcomes.secondary_sections(results),
        *sensitivity.sections(history),
        Section("Looks and alpha spent", list(record.spending(history))),
        *([Section("Re-randomization test", list(p_values(history.trial, test)))] if test else []),
    ]
    return ctx.page("monitoring/look.html", look=history.looks[-1], sections=sections, tested=bool(test))


@routes.post("/looks/{number}/rerandomizations", **needs(Action.MONITOR))
def rerandomize(ctx: Context, trial: str, number: int) -> Response:
    with ctx.attempt():
        asked = {name: ctx.number(name) for name in ctx.filled("repeats")}
        job = submit_rerandomization(
            ctx.service, ctx.actor, trial, number, RerandomizationRequest.parse(asked)
        )
        return ctx.redirect(f"/jobs/{job.id}")
    return one_look(ctx, trial, number)


@routes.get("/looks/{number}/report", **needs(Action.READ_OPEN_REPORT))
def report(ctx: Context, trial: str, number: int) -> Response:
    wanted = ctx.parameters(Edition)
    definition, content = look_report(ctx.service, ctx.actor, trial, number, wanted)
    return report_reply(definition, wanted.file_name(number), content)


@routes.get("/report", **needs(Action.READ_OPEN_REPORT))
def report_as_it_stands(ctx: Context, trial: str) -> Response:
    wanted = ctx.parameters(Edition)
    definition, content = current_report(ctx.service, ctx.actor, trial, wanted)
    return report_reply(definition, wanted.file_name(None), content)


@routes.get("/report/key", **needs(Action.READ_STATE))
def report_key(ctx: Context, trial: str) -> Response:
    return ctx.page("monitoring/key.html", key=read_masking_key(ctx.service, ctx.actor, trial))


@routes.get("/reports", **needs(Action.READ_OPEN_REPORT))
def open_reports(ctx: Context, trial: str) -> Response:
    return ctx.page("monitoring/reports.html", looks=looks.list_notices(ctx.service, ctx.actor, trial))
