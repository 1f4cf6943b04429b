"""Runs queued jobs, one at a time, apart from the processes that enroll."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import timedelta

from pydantic import BaseModel

from app.common.errors import Unavailable, UrnwiseError
from app.jobs.rerandomizations import run_rerandomization
from app.protocol.trial import Trial
from app.simulation.calibration import CalibrationOptions, calibrate
from app.simulation.executors import ClusterLost
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from app.store import jobs
from app.store.jobs import JobRow
from app.trials.service import Service

log = logging.getLogger("urnwise")
Progress = Callable[[float], None]


def _simulation(service: Service, job: JobRow, executor: Executor | None, progress: Progress) -> BaseModel:
    return simulate(
        Trial.load(job.request["trial"]), Scenario.parse(job.request["scenario"]), executor, progress
    )


def _calibration(service: Service, job: JobRow, executor: Executor | None, progress: Progress) -> BaseModel:
    options = dict(job.request)
    return calibrate(Trial.load(options.pop("trial")), CalibrationOptions.parse(options), executor, progress)


RUNNERS: dict[str, Callable[[Service, JobRow, Executor | None, Progress], BaseModel]] = {
    "simulation": _simulation,
    "calibration": _calibration,
    "rerandomization": run_rerandomization,
}


class _Interrupted(Exception):
    pass


@dataclass
class Worker:
    service: Service
    executor: Callable[[], AbstractContextManager[Executor | None]] = nullcontext
    lease: timedelta = timedelta(seconds=15)
    pulse: float = 0.5  # seconds between looks at the queue, and between renewals of the lease
    stopping: threading.Event = field(default_factory=threading.Event)

    def run(self) -> None:
        away = False
        while not self.stopping.is_set():
            try:
                worked, away = self.run_one(), False
            except Unavailable as error:
                if not away:
                    log.warning("The job worker is waiting for the database: %s", error.operator_detail)
                worked, away = False, True  # a job that was under way comes back when its lease runs out
            if not worked:
                self.stopping.wait(self.pulse)

    def run_one(self) -> bool:
        """False if the queue is empty."""
        with self.service.database.transaction() as connection:
            job = jobs.claim(connection, self.lease)
        if job is None:
            return False
        log.info("Job %s started, attempt %d", job.id, job.attempts)
        try:
            with _Lease(self, job) as lease, ExitStack() as stack:
                executor = self._reach_executor(stack)
                result = RUNNERS[job.kind](self.service, job, executor, lease.report).model_dump(mode="json")
        except _Interrupted:
            with self.service.database.transaction() as connection:
                jobs.hand_back(connection, job)
            log.info("Job %s was cancelled or handed back", job.id)
            self.stopping.wait(self.pulse)  # another worker may take it
        except (Unavailable, BrokenExecutor, ClusterLost):
            log.warning("Job %s lost its database, cluster or a process, and will be tried again", job.id)
        except Exception as error:
            self._fail(job, error)
        else:
            with self.service.database.transaction() as connection:
                jobs.finish(connection, job, result)
            log.info("Job %s ended", job.id)
        return True

    def _reach_executor(self, stack: ExitStack) -> Executor | None:
        try:
            return stack.enter_context(self.executor())
        except UrnwiseError as error:  # no fault of the job's, so it waits in the queue
            log.warning("The job worker cannot reach its cluster: %s", error)
            raise _Interrupted from None

    def _fail(self, job: JobRow, error: Exception) -> None:
        level = logging.INFO if isinstance(error, UrnwiseError) else logging.ERROR
        log.log(level, "Job %s failed", job.id, exc_info=error)
        words = (
            str(error)
            if isinstance(error, UrnwiseError)
            else "It met an internal error; see the worker's log."
        )
        with self.service.database.transaction() as connection:
            jobs.fail(connection, job, words)


class _Lease:
    """Renews a job's lease from a thread, since one step of the work may outlast it."""

    def __init__(self, worker: Worker, job: JobRow) -> None:
        self._worker, self._job = worker, job
        self._progress, self._lost = 0.0, False
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> "_Lease":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def report(self, progress: float) -> None:
        if self._lost or self._worker.stopping.is_set():
            raise _Interrupted
        self._progress = progress

    def _renew(self) -> None:
        while not self._lost and not self._over.wait(self._worker.pulse):
            with suppress(Unavailable), self._worker.service.database.transaction() as connection:
                if self._worker.stopping.is_set():  # the step under way may outlast the process
                    jobs.hand_back(connection, self._job)
                self._lost = not jobs.renew(connection, self._job, self._progress, self._worker.lease)
