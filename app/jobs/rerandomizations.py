"""The re-randomization test of a look, as a job whose result joins the trial's log."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor

from pydantic import Field
from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor
from app.audit.replay import ALLOCATION_EVENTS
from app.common.model import Model
from app.jobs.queue import JobSummary, check_runtime_limit, submit
from app.protocol.trial import Trial
from app.simulation.rerandomization import (
    Closed,
    Enrolled,
    Observed,
    RerandomizationResult,
    rerandomization_seconds,
    rerandomize,
)
from app.spec.patients import Patients
from app.store import events, jobs
from app.store.events import EventFilter
from app.store.jobs import JobRow
from app.trials.looks import look_event, look_of
from app.trials.rebuild import corrections_upto, replay_stored, trial_at
from app.trials.service import Service, TrialView


class RerandomizationRequest(Model):
    repeats: int = Field(10_000, ge=19, le=1_000_000)


def submit_rerandomization(
    service: Service, actor: Actor, trial_id: str, number: int, request: RerandomizationRequest
) -> JobSummary:
    with service.reading(actor, Action.MONITOR, trial_id) as view:
        look = look_of(view, look_event(view, number))
    check_runtime_limit(
        rerandomization_seconds(view.trial, look.statistics.enrolled, request.repeats), "repeats"
    )
    document = {"look": number, "repeats": request.repeats}
    return submit(service, actor, "rerandomization", f"{trial_id}: look {number}", trial_id, document)


def run_rerandomization(
    service: Service, job: JobRow, executor: Executor | None, progress: Callable[[float], None]
) -> RerandomizationResult:
    assert job.trial is not None
    actor = Actor(None, "job worker", "statistician", on_behalf_of=job.submitted_by)
    with service.reading(actor, Action.MONITOR, job.trial) as view:
        look = look_event(view, job.request["look"])
        trial = trial_at(view, look.number)
        observed = replay_stored(view.connection, trial, look.number).allocator.state.tally
        steps = list(_steps(view.connection, trial, look.number))
    # The look's hash is the seed, so asking again cannot bring a luckier p-value.
    result = rerandomize(
        trial, steps, observed, job.request["repeats"], int(look.hash[:15], 16), executor, progress
    )
    document = result.model_dump(mode="json")
    with service.changing(actor, Action.MONITOR, job.trial) as change:
        if jobs.finish(change.connection, job, document) and change.row.status != "locked":
            change.record("rerandomization_recorded", look=job.request["look"], job=job.id, result=document)
    return result


def _steps(connection: Connection, trial: Trial, upto: int) -> Iterator[Enrolled | Observed | Closed]:
    """The history with every correction made by then."""
    corrections, positions = corrections_upto(connection, trial.id, upto), {}
    for event in events.stream(connection, trial.id, EventFilter(ALLOCATION_EVENTS), upto):
        data, secret = event.data, event.secret
        if event.type == "participant_randomized":
            positions[event.participant] = data["sequence"] - 1
            fixed_arm = trial.arm_names.index(secret["arm"]) if data["manual"] else None
            yield Enrolled(Patients.one(trial, data["covariates"], data["site"]), fixed_arm)
        elif event.type == "arm_closed":
            yield Closed(trial.cells(secret["arm"], secret["stratum"]))
        elif (value := [secret["value"], *(found.value for found in corrections.to(event))][-1]) is not None:
            yield Observed(positions[event.participant], trial.outcome.number(value))


def recorded_for(view: TrialView, look: int) -> RerandomizationResult | None:
    """The first to finish. Later ones stay in the log, but do not change the report."""
    found = (event for event in view.events("rerandomization_recorded") if event.data["look"] == look)
    return next((RerandomizationResult.model_validate(event.secret["result"]) for event in found), None)
