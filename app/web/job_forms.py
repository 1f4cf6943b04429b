"""The forms for a simulation and a calibration: a few common fields, and YAML for everything else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from app.common.documents import read_yaml
from app.common.errors import FieldError, InvalidInput, join_fields
from app.jobs import queue as jobs
from app.protocol.trial import Trial
from app.reports.simulation.finished import Study
from app.reports.simulation.page import as_yaml
from app.simulation.calibration import CalibrationOptions
from app.simulation.scenario import Scenario
from app.web.context import RequestContext


class Entry(NamedTuple):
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
    entries: Callable[[Trial], list[Entry]]
    submit: Callable[[RequestContext, str | Trial, dict[str, Any]], jobs.JobSummary]


def _shared(trial: Trial, trials: str) -> list[Entry]:
    spread = [] if trial.binary else [Entry(("sd",), "Standard deviation", "Of the outcome. Optional")]
    return [
        *spread,
        Entry(("replications",), trials, "10000 if left blank"),
        Entry(("seed",), "Seed", "1 if left blank"),
    ]


def _scenario_entries(trial: Trial) -> list[Entry]:
    measure, hint = ("Success rate", "From 0 to 1") if trial.binary else ("Mean outcome", "")
    responses = [Entry(("response", arm), f"{measure} on {arm}", hint) for arm in trial.arm_names]
    return [*responses, *_shared(trial, "Trials to simulate")]


def _calibration_entries(trial: Trial) -> list[Entry]:
    measure = "success rate" if trial.binary else "mean"
    ends = [
        Entry((end,), f"Control's {end} {measure}", f"{rate} if left blank" if trial.binary else "Optional")
        for end, rate in (("lowest", 0.05), ("highest", 0.95))
    ]
    return [*ends, *_shared(trial, f"Trials at each {measure}")]


def _simulate(ctx: RequestContext, trial: str | Trial, document: dict[str, Any]) -> jobs.JobSummary:
    request = jobs.SimulationRequest(trial=trial, scenario=Scenario.parse({"response": {}} | document))
    return jobs.submit_simulation(ctx.service, ctx.actor, request)


def _calibrate(ctx: RequestContext, trial: str | Trial, document: dict[str, Any]) -> jobs.JobSummary:
    request = jobs.CalibrationRequest(trial=trial, **dict(CalibrationOptions.parse(document)))
    return jobs.submit_calibration(ctx.service, ctx.actor, request)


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
        raise InvalidInput("", f"Choose a trial or paste a definition{', but not both' * bool(stored)}.")
    if stored:
        return stored
    document = _yaml_in(ctx, "definition")
    with _blaming(lambda fault: FieldError("definition", str(fault))):
        return Trial.parse(document)


def submit(ctx: RequestContext, form: JobForm, given: str | Trial, entries: list[Entry]) -> jobs.JobSummary:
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
        return form.submit(ctx, given, document)


def _put(document: dict[str, Any], entry: Entry, value: object) -> None:
    holder = document.setdefault(entry.path[0], {}) if len(entry.path) > 1 else document
    if not isinstance(holder, dict) or entry.path[-1] in holder:
        raise InvalidInput(entry.name, "is in the YAML too; give it in one place only")
    holder[entry.path[-1]] = value


def values_of(study: Study) -> dict[str, Any]:
    """The form, filled in as an earlier job was asked."""
    rest = study.setting.model_dump(mode="json", exclude_defaults=True)
    values: dict[str, Any] = {"definition": as_yaml(study.trial.document())}
    for entry in FORMS[study.job.kind].entries(study.trial):
        holder = rest.get(entry.path[0], {}) if len(entry.path) > 1 else rest
        if isinstance(holder.get(entry.path[-1]), int | float):
            values[entry.name] = holder.pop(entry.path[-1])
    rest = {name: value for name, value in rest.items() if value != {}}
    return values | {"more": as_yaml(rest) if rest else ""}
