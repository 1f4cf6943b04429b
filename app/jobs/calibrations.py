"""Applying a finished calibration to a draft: the one change that a statistician makes to a definition."""

from dataclasses import dataclass

from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.audit.events import CalibrationApplied
from app.common.errors import Conflict, InvalidInput
from app.common.model import Model
from app.jobs.queue import Job, visible_job
from app.protocol.calibration import (
    CalibrationRun,
    calibrated_design,
    calibration_status,
    design_differences,
    with_level,
)
from app.protocol.trial import Trial
from app.store.chain import digest
from app.trials.lifecycle import TrialReply, applied_calibration, read_trial, within_scope
from app.trials.service import Service, TrialView


class CalibrationChoice(Model):
    job: str = Field(pattern=r"^[0-9a-f]{16}$", description="The id of a calibration that is done")


@dataclass(frozen=True)
class CalibrationTarget:
    """A trial as a calibration's page offers it."""

    id: str
    applied: bool
    obstacle: str | None


def apply_calibration(service: Service, actor: Actor, trial_id: str, choice: CalibrationChoice) -> TrialReply:
    """Applying the calibration that holds already changes nothing, so a retry is safe."""
    with service.changing(actor, Action.APPLY_CALIBRATION, trial_id) as change:
        job = visible_job(change.connection, actor, choice.job)
        if job.kind != "calibration":
            raise InvalidInput("job", f"is a {job.kind}; give the id of a calibration")
        if job.status != "done":
            advice = "Run it again." if job.finished_at else "Apply it when it is done."
            raise Conflict(
                "job-not-done", f"The calibration has no result: its status is {job.status}. {advice}"
            )
        if not _holds(change, job.id):
            if obstacle := _obstacle(change, Trial.load(job.request["trial"])):
                raise obstacle
            run = CalibrationRun.of(job.id, job.result)
            change.set_definition(with_level(change.trial, run.nominal_alpha))
            document = change.trial.document()
            design_digest = digest(calibrated_design(document))
            change.record(CalibrationApplied(definition=document, design_digest=design_digest, **dict(run)))
    return read_trial(service, actor, trial_id)


def calibration_targets(service: Service, actor: Actor, job: Job) -> list[CalibrationTarget]:
    """The trials that have this calibration or can take it, and in any case the one that it was run for."""
    actor.require(Action.APPLY_CALIBRATION)
    calibrated, targets = Trial.load(job.request["trial"]), []
    with service.database.transaction() as connection:
        for view in within_scope(service, connection, actor, ""):
            applied = _holds(view, job.id)
            obstacle = None if applied else _obstacle(view, calibrated)
            if obstacle is None or view.row.id in (job.trial, calibrated.id):
                targets.append(CalibrationTarget(view.row.id, applied, str(obstacle) if obstacle else None))
    return targets


def _holds(view: TrialView, job_id: str) -> bool:
    found = calibration_status(view.trial, applied_calibration(view))
    return bool(found and found.status == "calibrated" and found.applied and found.applied.job == job_id)


def _obstacle(view: TrialView, calibrated: Trial) -> Conflict | None:
    if view.row.status != "draft":
        return Conflict(
            "trial-frozen",
            "The definition was frozen when the trial opened. Only a draft can take a calibration.",
        )
    if view.trial.monitoring is None:
        return Conflict(
            "definition-differs",
            "The draft has no monitoring plan. Ask an admin to add one, and calibrate again.",
        )
    if differing := design_differences(calibrated, view.trial):
        return Conflict(
            "definition-differs",
            f"The calibration is of another design: the draft differs in {', '.join(differing)}. "
            "Calibrate the draft as it is now.",
        )
    return None
