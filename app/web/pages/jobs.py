"""Running, following and comparing simulations and calibrations.

Their forms have a few common fields, and YAML for everything else.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

from fastapi import Response

from app.accounts.permissions import Action
from app.common.documents import read_yaml
from app.common.errors import FieldError, InvalidInput, join_fields
from app.common.paging import Paging
from app.http.downloads import report_reply
from app.jobs import queue
from app.jobs.calibrations import CalibrationChoice, apply_calibration, calibration_targets
from app.protocol.trial import Trial
from app.reports.board.document import Section
from app.reports.board.evidence import p_values
from app.reports.simulation.designs import differences, names_of
from app.reports.simulation.finished import DesignJob, full_report, read_comparable, sections_of
from app.reports.simulation.page import as_yaml
from app.simulation.calibration import CalibrationOptions
from app.simulation.rerandomization import RerandomizationResult
from app.simulation.scenario import Scenario
from app.spec.trial import TrialSpec
from app.trials.lifecycle import trial_titles
from app.web.context import RequestContext
from app.web.guard import Context, needs, router

routes = router("/jobs")
Kind = Literal["simulation", "calibration"]
_NEEDS = needs(Action.SIMULATE)


class NumberField(NamedTuple):
    """A number in the short form."""

    path: tuple[str, ...]
    label: str
    hint: str = ""

    @property
    def name(self) -> str:
        return join_fields(*self.path)


@dataclass(frozen=True)
class JobForm:
    kind: str
    entries: Callable[[Trial], list[NumberField]]
    submit: Callable[[RequestContext, str | Trial, dict[str, Any]], queue.JobSummary]


def _shared(trial: Trial, trials: str) -> list[NumberField]:
    spread = [NumberField(("sd",), "Standard deviation", "Of the outcome. Optional")]
    unit = trial.outcome.time_unit
    calendar = [
        NumberField(("accrual", "duration"), "Length of accrual", f"In {unit}; 0 if left blank"),
        NumberField(("dropout", "median"), "Median time to dropout", f"In {unit}. Optional"),
    ]
    return [
        *(calendar if trial.outcome.grows else []),
        *(spread if trial.outcome.takes_sd else []),
        NumberField(("replications",), trials, "10000 if left blank"),
        NumberField(("seed",), "Seed", "1 if left blank"),
    ]


def _responses(spec: TrialSpec) -> Iterator[NumberField]:
    outcome, (control, *others) = spec.outcome, spec.arm_names
    if outcome.distribution is None:
        measure, hint = ("Success rate", "From 0 to 1") if outcome.is_rate else ("Mean outcome", "")
        yield from (NumberField(("response", arm), f"{measure} on {arm}", hint) for arm in spec.arm_names)
        return
    hint = f"In {outcome.time_unit}" if outcome.grows else "From 0 to 1"
    for path, words in outcome.distribution.parts(outcome.labels):
        yield NumberField(("response", control, *path), f"{words} on {control}", hint)
    ratio, hint = (
        outcome.distribution.ratio,
        f"Against {control}{'' if outcome.grows else ', of a higher level'}",
    )
    for arm in others:
        yield NumberField(("response", arm, ratio), f"{ratio.replace('_', ' ').capitalize()} on {arm}", hint)


def _steering(spec: TrialSpec) -> Iterator[NumberField]:
    own = [
        *_responses(spec),
        *([NumberField(("sd",), "Standard deviation", "Optional")] if spec.outcome.takes_sd else []),
        NumberField(("delay",), "Delay", "Enrollments before it is known; 0 if left blank"),
        NumberField(
            ("correlation",), "Correlation with the primary outcome", "From -1 to 1; 0 if left blank"
        ),
    ]
    for path, label, hint in own:
        yield NumberField(("steering", *path), f"{spec.outcome.heading}: {label[0].lower()}{label[1:]}", hint)


def _scenario_entries(trial: Trial) -> list[NumberField]:
    steering = list(_steering(trial.method.spec)) if trial.steering_outcome else []
    return [*_responses(trial), *steering, *_shared(trial, "Trials to simulate")]


def _calibration_entries(trial: Trial) -> list[NumberField]:
    measure = trial.outcome.null_name
    ends = [
        NumberField(
            (end,),
            f"Control's {end} {measure}",
            f"{rate} if left blank" if trial.outcome.is_rate else "Optional",
        )
        for end, rate in (("lowest", 0.05), ("highest", 0.95))
    ]
    return [*ends, *_shared(trial, f"Trials at each {measure}")]


def _simulate(ctx: RequestContext, trial: str | Trial, document: dict[str, Any]) -> queue.JobSummary:
    request = queue.SimulationRequest(trial=trial, scenario=Scenario.parse({"response": {}} | document))
    return queue.submit_simulation(ctx.service, ctx.actor, request)


def _calibrate(ctx: RequestContext, trial: str | Trial, document: dict[str, Any]) -> queue.JobSummary:
    request = queue.CalibrationRequest(trial=trial, **dict(CalibrationOptions.parse(document)))
    return queue.submit_calibration(ctx.service, ctx.actor, request)


FORMS = {
    "simulation": JobForm("simulation", _scenario_entries, _simulate),
    "calibration": JobForm("calibration", _calibration_entries, _calibrate),
}


@contextmanager
def _blaming(move: Callable[[FieldError], FieldError]) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput.of(list(map(move, error.faults))) from None


def _yaml_in(ctx: RequestContext, name: str) -> Any:
    with _blaming(lambda fault: FieldError(name, str(fault))):
        # Not trimmed: the first line's indent matters.
        return read_yaml(str(ctx.given[name]).encode(errors="replace")) if ctx.text(name) else None


def chosen_trial(ctx: RequestContext) -> str | Trial:
    """The id of a stored trial, or the pasted definition."""
    stored, pasted = ctx.text("trial"), ctx.text("definition")
    if bool(stored) == bool(pasted):
        raise InvalidInput("", f"Choose a trial or paste a definition{', but not both' if stored else ''}.")
    if stored:
        return stored
    document = _yaml_in(ctx, "definition")
    with _blaming(lambda fault: FieldError("definition", str(fault))):
        return Trial.parse(document)


@contextmanager
def typed_setting(ctx: RequestContext, entries: list[NumberField]) -> Iterator[dict[str, Any]]:
    """The fields and the YAML as one document. A fault that the block finds in it is put beside its field."""
    document = _yaml_in(ctx, "more") or {}
    if not isinstance(document, dict):
        raise InvalidInput("more", "must be lines of the form name: value")
    written, typed = set(document), {entry.name for entry in entries if ctx.text(entry.name)}
    for entry in entries:
        if entry.name in typed:
            _put(document, entry, ctx.number(entry.name))

    def beside_its_field(fault: FieldError) -> FieldError:
        fault = FieldError(fault.field.removeprefix("scenario."), fault.message)
        if fault.field in typed and isinstance(ctx.number(fault.field), str):
            return FieldError(fault.field, "must be a number, with no % sign or thousands separator")
        in_yaml = fault.field not in typed and fault.field.partition(".")[0] in written
        return FieldError("more", str(fault)) if in_yaml else fault

    with _blaming(beside_its_field):
        yield document


def _put(document: dict[str, Any], entry: NumberField, value: object) -> None:
    holder: object = document
    for key in entry.path[:-1]:
        holder = holder.setdefault(key, {}) if isinstance(holder, dict) else None
    if not isinstance(holder, dict) or entry.path[-1] in holder:
        raise InvalidInput(entry.name, "is in the YAML too; give it in one place only")
    holder[entry.path[-1]] = value


def _take(holder: object, path: tuple[str, ...]) -> float | None:
    """Removes the number at this path, if there is one, and what that leaves empty."""
    if not isinstance(holder, dict):
        return None
    key, rest = path[0], path[1:]
    if not rest:
        return holder.pop(key) if isinstance(holder.get(key), int | float) else None
    number = _take(holder.get(key), rest)
    if holder.get(key) == {}:
        del holder[key]
    return number


def values_of(study: DesignJob) -> dict[str, Any]:
    """The form, filled in as an earlier job was asked."""
    rest = study.setting.model_dump(mode="json", exclude_defaults=True)
    values: dict[str, Any] = {"definition": as_yaml(study.trial.document())}
    for entry in FORMS[study.job.kind].entries(study.trial):
        if (number := _take(rest, entry.path)) is not None:
            values[entry.name] = number
    return values | {"more": as_yaml(rest) if rest else ""}


@routes.get("", **_NEEDS)
def job_list(ctx: Context) -> Response:
    found = queue.list_jobs(ctx.service, ctx.actor, ctx.parameters(Paging))
    return ctx.page("jobs/list.html", jobs=found)


@routes.get("/new/{kind}", **_NEEDS)
def choose_trial(ctx: Context, kind: Kind) -> Response:
    if earlier := ctx.text("like"):
        study = DesignJob.of(queue.read_job(ctx.service, ctx.actor, earlier))
        form, values = FORMS[study.job.kind], values_of(study)
        entries = form.entries(study.trial)
        return ctx.page("jobs/form.html", kind=form.kind, trial=study.trial, entries=entries, values=values)
    return ctx.page("jobs/choose.html", kind=kind, titles=trial_titles(ctx.service, ctx.actor))


@routes.post("/new/{kind}", **_NEEDS)
def run(ctx: Context, kind: Kind) -> Response:
    trial, entries = None, []
    with ctx.attempt():
        given = chosen_trial(ctx)
        trial, _ = queue.definition_for(ctx.service, ctx.actor, given)
        entries = FORMS[kind].entries(trial)
        if ctx.text("run"):
            with typed_setting(ctx, entries) as document:
                return ctx.redirect(f"/jobs/{FORMS[kind].submit(ctx, given, document).id}")
    if trial is None and not ctx.text("run"):
        return choose_trial(ctx, kind)
    return ctx.page("jobs/form.html", kind=kind, trial=trial, entries=entries, values={})


@routes.get("/compare", **_NEEDS)
def compare(ctx: Context) -> Response:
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
def report(ctx: Context) -> Response:
    studies = read_comparable(ctx.service, ctx.actor, ctx.given.getlist("job"), fewest=1)
    return report_reply(studies[0].trial, "simulation.html", full_report(studies).encode())


@routes.get("/{job_id}", **_NEEDS)
def follow(ctx: Context, job_id: str) -> Response:
    job, sections = queue.read_job(ctx.service, ctx.actor, job_id), []
    if isinstance(job.result, RerandomizationResult) and job.trial:
        trial, _ = queue.definition_for(ctx.service, ctx.actor, job.trial)
        sections = [Section("Result", list(p_values(trial, job.result)))]
    elif job.result:
        sections = sections_of([DesignJob.of(job)])
    done = job.kind == "calibration" and job.result
    targets = calibration_targets(ctx.service, ctx.actor, job) if done else []
    return ctx.page("jobs/job.html", job=job, sections=sections, targets=targets, as_yaml=as_yaml)


@routes.post("/{job_id}/apply", **needs(Action.APPLY_CALIBRATION))
def apply(ctx: Context, job_id: str) -> Response:
    with ctx.attempt():
        choice = CalibrationChoice.parse({"job": job_id})
        reply = apply_calibration(ctx.service, ctx.actor, ctx.text("trial") or "", choice)
        return ctx.redirect(f"/trials/{reply.id}/definition", "The calibration is applied.")
    return ctx.redirect(f"/jobs/{quote(job_id, safe='')}", warning=f"Nothing was changed. {ctx.error}")


@routes.post("/{job_id}/cancel", **_NEEDS)
def cancel(ctx: Context, job_id: str) -> Response:
    job = queue.cancel_job(ctx.service, ctx.actor, job_id)
    return ctx.redirect(
        f"/jobs/{job.id}", warning=None if job.status == "cancelled" else "It had finished already."
    )
