"""Comparing methods on one trial's patients: a simulation for each, and then their results side by side."""

from dataclasses import dataclass, replace
from typing import Any

from fastapi import Response

from app.accounts.permissions import Action
from app.common.errors import FieldError, InvalidInput, join_fields
from app.jobs import queue
from app.methods.registry import MethodDescription
from app.protocol.trial import Trial
from app.reports.board.words import written_out
from app.reports.simulation.designs import MAX_DESIGNS
from app.simulation.scenario import Scenario
from app.trials.lifecycle import trial_titles
from app.web.context import RequestContext
from app.web.defining import fields
from app.web.defining.fields import FormField
from app.web.guard import Context, needs, router
from app.web.pages import jobs
from app.web.rendering import link

routes = router("/designs")
_NEEDS = needs(Action.SIMULATE)
_OWN = "own"  # the trial's design as it stands


@dataclass(frozen=True)
class MethodChoice:
    method: MethodDescription
    parameters: list[FormField]
    obstacle: str | None  # why its defaults do not suit this trial


def _with_design(trial: Trial, design: dict[str, Any]) -> Trial:
    """A calibration holds for one design only, and each design has its own default statistic."""
    document = trial.document()
    if plan := document["monitoring"]:
        plan.pop("nominal_alpha", None)
        unset = {key: value for key, value in plan.items() if key != "statistic"}
        if Trial.parse(document | {"monitoring": unset}).document()["monitoring"] == plan:
            document["monitoring"] = unset
    if trial.steering_outcome and "adapts_on" in fields.methods()[design["method"]].parameters["properties"]:
        design = {"adapts_on": trial.steering_outcome} | design
    return Trial.parse(document | {"design": design})


def _parameters(method: str) -> list[FormField]:
    own = (one for one in fields.parameters_of(method) if one.name not in fields.FOR_SEVERAL_OUTCOMES)
    return [replace(one, name=one.name.replace("design", method, 1)) for one in own]


def _choice(trial: Trial, method: MethodDescription) -> MethodChoice:
    obstacle = None
    try:
        _with_design(trial, {"method": method.name})
    except InvalidInput as error:
        obstacle = str(error).removeprefix("design.")
    return MethodChoice(method, _parameters(method.name), obstacle)


def _typed_design(ctx: RequestContext, trial: Trial, method: str) -> Trial:
    if method == _OWN:
        return trial
    texts = ((one, ctx.text(one.name)) for one in _parameters(method))
    typed = {one.name.partition(".")[2]: fields.read(one.kind, text) for one, text in texts if text}
    try:
        return _with_design(trial, {"method": method} | typed)
    except InvalidInput as error:
        raise InvalidInput.of([_beside_parameter(method, fault) for fault in error.faults]) from None


def _beside_parameter(method: str, fault: FieldError) -> FieldError:
    name = join_fields(method, *fault.field.split(".")[1:2])
    if fault.field.startswith("design.") and name in (one.name for one in _parameters(method)):
        return FieldError(name, f"{fault.message} (in {written_out(method)})")
    return FieldError("", f"{written_out(method)}: {fault}")


def _submit(ctx: RequestContext, trial: Trial) -> list[queue.JobSummary]:
    ticked = [name for name in (_OWN, *fields.methods()) if name in ctx.given.getlist("method")]
    if not 2 <= len(ticked) <= MAX_DESIGNS:
        raise InvalidInput("", f"Tick from 2 to {MAX_DESIGNS} designs.")
    designs = [_typed_design(ctx, trial, method) for method in ticked]
    with jobs.typed_setting(ctx, jobs.FORMS["simulation"].entries(trial)) as document:
        scenario = Scenario.parse({"response": {}} | document)
        requests = [queue.SimulationRequest(trial=design, scenario=scenario) for design in designs]
        return queue.submit_simulations(ctx.service, ctx.actor, requests)


@routes.get("", **_NEEDS)
def choose_trial(ctx: Context) -> Response:
    return ctx.page("jobs/choose.html", kind=None, titles=trial_titles(ctx.service, ctx.actor))


@routes.post("", **_NEEDS)
def compare_designs(ctx: Context) -> Response:
    trial = None
    with ctx.attempt():
        trial, _ = queue.definition_for(ctx.service, ctx.actor, jobs.chosen_trial(ctx))
        if ctx.text("run"):
            return ctx.redirect(link("/designs/progress", job=[job.id for job in _submit(ctx, trial)]))
    if trial is None:
        return choose_trial(ctx)
    return ctx.page(
        "jobs/designs.html",
        trial=trial,
        ticked=ctx.given.getlist("method") if ctx.text("run") else [_OWN],
        choices=[_choice(trial, method) for method in fields.methods().values()],
        entries=jobs.FORMS["simulation"].entries(trial),
    )


@routes.get("/progress", **_NEEDS)
def progress(ctx: Context) -> Response:
    found = [queue.read_job(ctx.service, ctx.actor, job) for job in ctx.given.getlist("job")[:MAX_DESIGNS]]
    return ctx.page("jobs/progress.html", jobs=found)
