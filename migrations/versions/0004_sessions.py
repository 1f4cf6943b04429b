"""The console's sessions."""

from alembic import op

revision = "0004"
down_revision = "0003"

SESSIONS = """
CREATE TABLE sessions (
    digest bytea PRIMARY KEY,
    token text NOT NULL REFERENCES tokens (id),
    person text,
    started_at timestamptz NOT NULL,
    seen_at timestamptz NOT NULL
);
"""


def upgrade() -> None:
    op.execute(SESSIONS)
