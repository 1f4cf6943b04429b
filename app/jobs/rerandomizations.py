"""The re-randomization test of a look, as a job whose result joins the trial's log."""

from collections.abc import Callable
from concurrent.futures import Executor

from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.audit.events import ALLOCATION_EVENTS, RerandomizationRecorded
from app.audit.replay import steps_of
from app.common.model import Model
from app.jobs.queue import JobSummary, check_runtime_limit, submit
from app.simulation.rerandomization import (
    RerandomizationResult,
    rerandomization_seconds,
    rerandomize,
)
from app.store import events, jobs, redactions
from app.store.events import EventFilter
from app.store.jobs import JobRow
from app.trials.looks import look_event, look_of, notice_of
from app.trials.rebuild import corrections_upto, replay_stored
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
        cutoff = notice_of(view, look).cutoff
        trial = view.timeline().at_event(cutoff).trial
        observed = replay_stored(view.connection, trial, cutoff, analysed=True).data()
        log = events.stream(view.connection, trial.id, EventFilter(ALLOCATION_EVENTS), cutoff)
        with redactions.none_meanwhile(view.connection, trial.id):
            steps = list(steps_of(trial, corrections_upto(view.connection, trial, cutoff), log))
    # The look's hash is the seed, so asking again cannot bring a luckier p-value.
    result = rerandomize(
        trial, steps, observed, job.request["repeats"], int(look.hash[:15], 16), executor, progress
    )
    document = result.model_dump(mode="json")
    with service.changing(actor, Action.MONITOR, job.trial) as change:
        if jobs.finish(change.connection, job, document) and change.row.status != "locked":
            change.record(RerandomizationRecorded(look=job.request["look"], job=job.id, result=document))
    return result


def recorded_for(view: TrialView, look: int) -> RerandomizationResult | None:
    """The first to finish. Later ones stay in the log, but do not change the report."""
    found = map(RerandomizationRecorded.read, view.events(RerandomizationRecorded))
    return next((RerandomizationResult.model_validate(one.result) for one in found if one.look == look), None)
