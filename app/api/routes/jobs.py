from typing import Annotated

from fastapi import Query

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common.paging import Page, Paging
from app.jobs import calibrations, queue
from app.jobs.calibrations import CalibrationChoice
from app.jobs.queue import CalibrationRequest, Job, JobSummary, SimulationRequest
from app.trials.lifecycle import TrialReply

routes = router("Jobs", "/v1")


@routes.post("/simulations", status_code=202, **needs(Action.SIMULATE, 404, 409, 413))
def submit_simulation(service: TheService, caller: Caller, request: SimulationRequest) -> JobSummary:
    """Queues a simulation of a design. Follow it at `/v1/jobs/{id}`."""
    return queue.submit_simulation(service, caller, request)


@routes.post("/calibrations", status_code=202, **needs(Action.SIMULATE, 404, 409, 413))
def submit_calibration(service: TheService, caller: Caller, request: CalibrationRequest) -> JobSummary:
    """Queues the search for the `nominal_alpha` at which a plan's true error rate is at most its `alpha`."""
    return queue.submit_calibration(service, caller, request)


@routes.post("/trials/{trial}/calibration", **needs(Action.APPLY_CALIBRATION, 404, 409, 413))
def apply_calibration(
    service: TheService, caller: Caller, trial: str, choice: CalibrationChoice
) -> TrialReply:
    """Gives a draft the `nominal_alpha` that a calibration of its design found. A retry changes nothing."""
    return calibrations.apply_calibration(service, caller, trial, choice)


@routes.get("/jobs", **needs(Action.SIMULATE))
def list_jobs(service: TheService, caller: Caller, paging: Annotated[Paging, Query()]) -> Page[JobSummary]:
    """Newest first."""
    return queue.list_jobs(service, caller, paging)


@routes.get("/jobs/{id}", **needs(Action.SIMULATE, 404))
def read_job(service: TheService, caller: Caller, id: str) -> Job:
    """A job's progress and, once it is done, its result."""
    return queue.read_job(service, caller, id)


@routes.delete("/jobs/{id}", **needs(Action.SIMULATE, 404))
def cancel_job(service: TheService, caller: Caller, id: str) -> JobSummary:
    """Cancels a job that has not finished."""
    return queue.cancel_job(service, caller, id)
