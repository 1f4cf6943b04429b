"""The queue of long jobs."""

from alembic import op

revision = "0002"
down_revision = "0001"

JOBS = """
CREATE TABLE jobs (
    id text PRIMARY KEY,
    number bigint NOT NULL UNIQUE,
    kind text NOT NULL,
    title text NOT NULL,
    trial text,
    submitted_by text NOT NULL,
    status text NOT NULL,
    progress double precision NOT NULL,
    attempts integer NOT NULL,
    created_at timestamptz NOT NULL,
    finished_at timestamptz,
    error text,
    request json NOT NULL,
    result json,
    claim text,
    lease_until timestamptz
);
CREATE INDEX jobs_unfinished ON jobs (number) WHERE finished_at IS NULL;
"""


def upgrade() -> None:
    op.execute(JOBS)
