"""Running, following and comparing simulations and calibrations."""

from typing import Literal

from fastapi import Response

from app.accounts.permissions import Action
from app.common.paging import Paging
from app.http.downloads import report_reply
from app.jobs import queue as jobs
from app.reports.board.document import Section
from app.reports.board.rerandomization import p_values
from app.reports.simulation.designs import differences, names_of
from app.reports.simulation.finished import Study, full_report, read_comparable, sections_of
from app.reports.simulation.page import as_yaml
from app.simulation.rerandomization import RerandomizationResult
from app.trials.lifecycle import trial_titles
from app.web import job_forms
from app.web.guard import TheVisit, needs, router
from app.web.job_forms import FORMS

routes = router("/jobs")
Kind = Literal["simulation", "calibration"]
_NEEDS = needs(Action.SIMULATE)


@routes.get("", **_NEEDS)
def job_list(ctx: TheVisit) -> Response:
    found = jobs.list_jobs(ctx.service, ctx.actor, ctx.parameters(Paging))
    return ctx.page("jobs/list.html", jobs=found)


@routes.get("/new/{kind}", **_NEEDS)
def choose_trial(ctx: TheVisit, kind: Kind) -> Response:
    if earlier := ctx.text("like"):
        study = Study.of(jobs.read_job(ctx.service, ctx.actor, earlier))
        form, values = FORMS[study.job.kind], job_forms.values_of(study)
        entries = form.entries(study.trial)
        return ctx.page("jobs/form.html", kind=form.kind, trial=study.trial, entries=entries, values=values)
    return ctx.page("jobs/choose.html", kind=kind, titles=trial_titles(ctx.service, ctx.actor))


@routes.post("/new/{kind}", **_NEEDS)
def run(ctx: TheVisit, kind: Kind) -> Response:
    trial, entries = None, []
    with ctx.attempt():
        given = job_forms.chosen_trial(ctx)
        trial, _ = jobs.definition_for(ctx.service, ctx.actor, given)
        entries = FORMS[kind].entries(trial)
        if ctx.text("run"):
            return ctx.redirect(f"/jobs/{job_forms.submit(ctx, FORMS[kind], given, entries).id}")
    if trial is None and not ctx.text("run"):
        return choose_trial(ctx, kind)
    return ctx.page("jobs/form.html", kind=kind, trial=trial, entries=entries, values={})


@routes.get("/compare", **_NEEDS)
def compare(ctx: TheVisit) -> Response:
    with ctx.attempt():
        studies = read_comparable(ctx.service, ctx.actor, ctx.given.getlist("job"), fewest=2)
        trials = [study.trial for study in studies]
        told = {
            "names": names_of(trials),
            "differences": differences(trials),
            "sections": sections_of(studies),
        }
        return ctx.page("jobs/compare.html", studies=studies, **told)
    return job_list(ctx)


@routes.get("/report", **_NEEDS)
def report(ctx: TheVisit) -> Response:
    studies = read_comparable(ctx.service, ctx.actor, ctx.given.getlist("job"), fewest=1)
    return report_reply(studies[0].trial, "simulation.html", full_report(studies).encode())


@routes.get("/{job_id}", **_NEEDS)
def follow(ctx: TheVisit, job_id: str) -> Response:
    job, sections = jobs.read_job(ctx.service, ctx.actor, job_id), []
    if isinstance(job.result, RerandomizationResult) and job.trial:
        trial, _ = jobs.definition_for(ctx.service, ctx.actor, job.trial)
        sections = [Section("Result", list(p_values(trial, job.result)))]
    elif job.result:
        sections = sections_of([Study.of(job)])
    return ctx.page("jobs/job.html", job=job, sections=sections, as_yaml=as_yaml)


@routes.post("/{job_id}/cancel", **_NEEDS)
def cancel(ctx: TheVisit, job_id: str) -> Response:
    job = jobs.cancel_job(ctx.service, ctx.actor, job_id)
    return ctx.redirect(
        f"/jobs/{job.id}", warning=None if job.status == "cancelled" else "It had finished already."
    )
