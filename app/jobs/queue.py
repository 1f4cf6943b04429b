"""Submitting, following and cancelling long jobs."""

import secrets
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Discriminator, Field, Tag
from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor
from app.audit.events import JobCancelled, JobSubmitted
from app.common.errors import Conflict, InvalidInput, NotFound, quoted
from app.common.model import Model
from app.common.paging import Page, Paging, split
from app.common.times import now
from app.protocol.trial import Trial, TrialId
from app.simulation.calibration import CalibrationOptions, CalibrationResult, calibration_seconds
from app.simulation.rerandomization import RerandomizationResult
from app.simulation.results import SimulationResult
from app.simulation.run import estimated_seconds
from app.simulation.scenario import Scenario
from app.store import events, jobs
from app.store.jobs import JobRow, JobStatus
from app.trials.service import Service

JobKind = Literal["simulation", "calibration", "rerandomization"]
_RESULTS: dict[str, type[BaseModel]] = {
    "simulation": SimulationResult,
    "calibration": CalibrationResult,
    "rerandomization": RerandomizationResult,
}
MAX_SECONDS = 3600
MAX_UNFINISHED = 100

TrialOrId = Annotated[
    Annotated[TrialId, Tag("an id")] | Annotated[Trial, Tag("a definition")],
    Discriminator(lambda given: "an id" if isinstance(given, str) else "a definition"),
    Field(description="A definition, or the id of a trial in this service"),
]


class SimulationRequest(Model):
    trial: TrialOrId
    scenario: Scenario


class CalibrationRequest(CalibrationOptions):
    trial: TrialOrId


class JobSummary(BaseModel):
    id: str
    kind: JobKind
    title: str
    trial: str | None = Field(description="The trial in this service that it belongs to, if any")
    submitted_by: str
    status: JobStatus
    progress: float = Field(description="From 0 to 1")
    attempts: int
    created_at: datetime
    finished_at: datetime | None
    error: str | None = Field(description="Why it failed")


class Job(JobSummary):
    request: dict[str, Any] = Field(description="What was asked, with every default filled in")
    result: SimulationResult | CalibrationResult | RerandomizationResult | None = Field(
        description="Once it is done"
    )


def submit_simulation(service: Service, actor: Actor, request: SimulationRequest) -> JobSummary:
    return submit_simulations(service, actor, [request])[0]


def submit_simulations(service: Service, actor: Actor, requests: list[SimulationRequest]) -> list[JobSummary]:
    """None is queued unless all are valid."""
    checked = [_checked_simulation(service, actor, request) for request in requests]
    return [submit(service, actor, "simulation", *one) for one in checked]


def _checked_simulation(
    service: Service, actor: Actor, request: SimulationRequest
) -> tuple[str, str | None, dict[str, Any]]:
    """Its title, its trial and what is stored of it."""
    trial, owner = definition_for(service, actor, request.trial)
    try:
        seconds = estimated_seconds(trial, request.scenario)
    except InvalidInput as error:
        raise error.under("scenario") from None
    check_runtime_limit(seconds, "scenario.replications")
    document = {
        "trial": trial.document(),
        "scenario": request.scenario.model_dump(mode="json", exclude_none=True),
    }
    return f"{trial.id}: {trial.design.method}", owner, document


def submit_calibration(service: Service, actor: Actor, request: CalibrationRequest) -> JobSummary:
    trial, owner = definition_for(service, actor, request.trial)
    options = request.model_dump(mode="json", exclude_none=True, exclude={"trial"})
    check_runtime_limit(calibration_seconds(trial, CalibrationOptions.parse(options)), "replications")
    document = {"trial": trial.document(), **options}
    return submit(service, actor, "calibration", f"{trial.id}: {trial.design.method}", owner, document)


def definition_for(service: Service, actor: Actor, given: str | Trial) -> tuple[Trial, str | None]:
    """The definition to work on, and the trial whose tokens may see the job."""
    actor.require(Action.SIMULATE)
    if isinstance(given, Trial):
        return given, actor.trial
    with service.reading(actor, Action.SIMULATE, given) as view:
        return view.trial, given


def check_runtime_limit(seconds: float, field: str) -> None:
    if seconds > MAX_SECONDS:
        raise InvalidInput(
            field,
            f"this would take about {seconds / 3600:,.1f} hours of one core, over the limit of one hour for a job; "
            "ask for less, or use the command line, which has no limit",
        )


def submit(
    service: Service, actor: Actor, kind: JobKind, title: str, trial: str | None, request: Any
) -> JobSummary:
    with service.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        if jobs.unfinished(connection) >= MAX_UNFINISHED:
            raise Conflict("queue-full", f"{MAX_UNFINISHED} jobs are waiting already. Cancel some, or wait.")
        row = JobRow(
            secrets.token_hex(8), chain.events + 1, kind, title, trial, actor.name, "queued", 0, 0, now()
        )
        row.request = request
        jobs.add(connection, row)
        JobSubmitted(job=row.id, kind=kind, trial=trial).record(connection, chain, actor.logged())
    return JobSummary(**vars(row))


def list_jobs(service: Service, actor: Actor, paging: Paging) -> Page[JobSummary]:
    actor.require(Action.SIMULATE)
    (before,) = paging.numbers()
    with service.database.transaction() as connection:
        rows = jobs.page(connection, actor.trial, before, paging.limit + 1)
    rows, cursor = split(rows, paging.limit, lambda row: row.number)
    return Page(items=[JobSummary(**vars(row)) for row in rows], next=cursor)


def read_job(service: Service, actor: Actor, job_id: str) -> Job:
    with service.database.transaction() as connection:
        row = visible_job(connection, actor, job_id)
    if row.kind == "rerandomization" and row.trial and row.result:
        with service.disclosing(actor, Action.READ_RESULTS, row.trial) as change:
            change.log_read("re-randomization test")
    return Job(**vars(row) | {"result": row.result and _RESULTS[row.kind].model_validate(row.result)})


def cancel_job(service: Service, actor: Actor, job_id: str) -> JobSummary:
    """A job that has finished stays as it is."""
    with service.database.transaction() as connection:
        chain, row = events.lock_service_log(connection), visible_job(connection, actor, job_id)
        if jobs.cancel(connection, job_id):
            JobCancelled(job=row.id, kind=row.kind, trial=row.trial).record(connection, chain, actor.logged())
        return JobSummary(**vars(visible_job(connection, actor, job_id)))


def visible_job(connection: Connection, actor: Actor, job_id: str) -> JobRow:
    actor.require(Action.SIMULATE)
    row = jobs.find(connection, job_id)
    if row is None:
        raise NotFound(f"There is no job {quoted(job_id)}.")
    actor.require_trial(row.trial)
    return row
