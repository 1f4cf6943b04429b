"""Running, following and comparing simulations and calibrations."""

from typing import Literal

from fastapi import Response

from app.http.downloads import report_reply
from app.reports.board.document import Section
from app.reports.board.rerandomization import p_values
from app.reports.simulation.designs import differences, names_of
from app.reports.simulation.finished import Study, full_report, read_comparable, sections_of
from app.reports.simulation.page import as_yaml
from app.simulation.rerandomization import RerandomizationResult
from app.trials import jobs
from app.trials.access import Action
from app.trials.lifecycle import trial_titles
from app.trials.paging import Paging
from app.web import job_forms
from app.web.guard import TheVisit, needs, router
from app.web.job_forms import FORMS

routes = router("/jobs")
Kind = Literal["simulation", "calibration"]
_NEEDS = needs(Action.SIMULATE)


@routes.get("", **_NEEDS)
def job_list(visit: TheVisit) -> Response:
    found = jobs.list_jobs(visit.service, visit.actor, visit.parameters(Paging))
    return visit.page("jobs/list.html", jobs=found)


@routes.get("/new/{kind}", **_NEEDS)
def choose_trial(visit: TheVisit, kind: Kind) -> Response:
    if earlier := visit.text("like"):
        study = Study.of(jobs.read_job(visit.service, visit.actor, earlier))
        form, values = FORMS[study.job.kind], job_forms.values_of(study)
        entries = form.entries(study.trial)
        return visit.page("jobs/form.html", kind=form.kind, trial=study.trial, entries=entries, values=values)
    return visit.page("jobs/choose.html", kind=kind, titles=trial_titles(visit.service, visit.actor))


@routes.post("/new/{kind}", **_NEEDS)
def run(visit: TheVisit, kind: Kind) -> Response:
    trial, entries = None, []
    with visit.attempt():
        given = job_forms.chosen_trial(visit)
        trial, _ = jobs.definition_for(visit.service, visit.actor, given)
        entries = FORMS[kind].entries(trial)
        if visit.text("run"):
            return visit.redirect(f"/jobs/{job_forms.submit(visit, FORMS[kind], given, entries).id}")
    if trial is None and not visit.text("run"):
        return choose_trial(visit, kind)
    return visit.page("jobs/form.html", kind=kind, trial=trial, entries=entries, values={})


@routes.get("/compare", **_NEEDS)
def compare(visit: TheVisit) -> Response:
    with visit.attempt():
        studies = read_comparable(visit.service, visit.actor, visit.given.getlist("job"), fewest=2)
        trials = [study.trial for study in studies]
        told = {
            "names": names_of(trials),
            "differences": differences(trials),
            "sections": sections_of(studies),
        }
        return visit.page("jobs/compare.html", studies=studies, **told)
    return job_list(visit)


@routes.get("/report", **_NEEDS)
def report(visit: TheVisit) -> Response:
    studies = read_comparable(visit.service, visit.actor, visit.given.getlist("job"), fewest=1)
    return report_reply(studies[0].trial, "simulation.html", full_report(studies).encode())


@routes.get("/{job_id}", **_NEEDS)
def follow(visit: TheVisit, job_id: str) -> Response:
    job, sections = jobs.read_job(visit.service, visit.actor, job_id), []
    if isinstance(job.result, RerandomizationResult) and job.trial:
        trial, _ = jobs.definition_for(visit.service, visit.actor, job.trial)
        sections = [Section("Result", list(p_values(trial, job.result)))]
    elif job.result:
        sections = sections_of([Study.of(job)])
    return visit.page("jobs/job.html", job=job, sections=sections, as_yaml=as_yaml)


@routes.post("/{job_id}/cancel", **_NEEDS)
def cancel(visit: TheVisit, job_id: str) -> Response:
    job = jobs.cancel_job(visit.service, visit.actor, job_id)
    return visit.redirect(
        f"/jobs/{job.id}", warning=None if job.status == "cancelled" else "It had finished already."
    )
