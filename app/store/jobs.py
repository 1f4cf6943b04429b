"""The job queue. A worker holds a job by a lease that it keeps renewing, so a dead worker's job frees itself."""

import secrets
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Any, Literal, get_args

from sqlalchemy import ColumnElement, Connection, func, insert, null, select, update

from app.store.tables import jobs

JobStatus = Literal["queued", "running", "done", "failed", "cancelled"]
MAX_ATTEMPTS = 3


@dataclass
class JobRow:
    id: str
    number: int
    kind: str
    title: str
    trial: str | None
    submitted_by: str
    status: JobStatus
    progress: float
    attempts: int
    created_at: datetime
    finished_at: datetime | None = None
    error: str | None = None
    request: Any = None
    result: Any = None
    claim: str | None = None


_COLUMNS = [jobs.c[field.name] for field in fields(JobRow)]
_BRIEF = [null() if column.name in ("request", "result") else column for column in _COLUMNS]
_UNFINISHED = jobs.c.finished_at.is_(None)


def add(connection: Connection, row: JobRow) -> None:
    connection.execute(insert(jobs), vars(row))


def unfinished(connection: Connection) -> int:
    return connection.execute(select(func.count()).where(_UNFINISHED)).scalar_one()


def find(connection: Connection, job_id: str) -> JobRow | None:
    row = connection.execute(select(*_COLUMNS).where(jobs.c.id == job_id)).first()
    return None if row is None else JobRow(*row)


def page(connection: Connection, trial: str | None, before: int, limit: int) -> list[JobRow]:
    """Newest first, without requests and results."""
    query = select(*_BRIEF).order_by(jobs.c.number.desc()).limit(limit)
    if before:
        query = query.where(jobs.c.number < before)
    if trial is not None:
        query = query.where(jobs.c.trial == trial)
    return [JobRow(*row) for row in connection.execute(query)]


def cancel(connection: Connection, job_id: str) -> bool:
    return _change(connection, jobs.c.id == job_id, status="cancelled", finished_at=func.now())


def claim(connection: Connection, lease: timedelta) -> JobRow | None:
    """The oldest job that nobody holds."""
    free = (jobs.c.status == "queued") | (jobs.c.lease_until < func.now())
    error = f"Its worker stopped {MAX_ATTEMPTS} times, perhaps for lack of memory. Try a smaller job."
    _change(
        connection,
        free & (jobs.c.attempts >= MAX_ATTEMPTS),
        status="failed",
        error=error,
        finished_at=func.now(),
    )
    oldest = select(jobs.c.id).where(_UNFINISHED, free).order_by(jobs.c.number).limit(1)
    taken = {
        "status": "running",
        "progress": 0,
        "attempts": jobs.c.attempts + 1,
        "claim": secrets.token_hex(8),
    }
    statement = (
        update(jobs)
        .where(jobs.c.id == oldest.with_for_update(skip_locked=True).scalar_subquery())
        .values(**taken, lease_until=func.now() + lease)
    )
    row = connection.execute(statement.returning(*_COLUMNS)).first()
    return None if row is None else JobRow(*row)


def renew(connection: Connection, job: JobRow, progress: float, lease: timedelta) -> bool:
    """False if the job was cancelled, or has passed to another worker."""
    return _change(connection, _held(job), progress=progress, lease_until=func.now() + lease)


def hand_back(connection: Connection, job: JobRow) -> None:
    """For a worker that is shutting down. That is no fault of the job's, so it costs no attempt."""
    _change(connection, _held(job), status="queued", progress=0, attempts=job.attempts - 1, claim=None)


def finish(connection: Connection, job: JobRow, result: Any) -> bool:
    return _change(connection, _held(job), status="done", progress=1, result=result, finished_at=func.now())


def fail(connection: Connection, job: JobRow, error: str) -> None:
    _change(connection, _held(job), status="failed", error=error, finished_at=func.now())


def _held(job: JobRow) -> ColumnElement[bool]:
    return (jobs.c.id == job.id) & (jobs.c.claim == job.claim)


def _change(connection: Connection, which: ColumnElement[bool], **values: Any) -> bool:
    return connection.execute(update(jobs).where(_UNFINISHED, which).values(**values)).rowcount > 0


def jobs_by_status(connection: Connection) -> dict[str, int]:
    counts = connection.execute(select(jobs.c.status, func.count()).group_by(jobs.c.status))
    return dict.fromkeys(get_args(JobStatus), 0) | {row[0]: row[1] for row in counts}
