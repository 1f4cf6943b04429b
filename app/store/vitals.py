"""What monitoring asks of the database."""

from typing import get_args

from sqlalchemy import Connection, func, select

from app.store.jobs import JobStatus
from app.store.tables import jobs


def jobs_by_status(connection: Connection) -> dict[str, int]:
    counts = connection.execute(select(jobs.c.status, func.count()).group_by(jobs.c.status))
    return dict.fromkeys(get_args(JobStatus), 0) | {row[0]: row[1] for row in counts}
