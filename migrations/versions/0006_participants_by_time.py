"""An index for finding the outcomes that became overdue in a period."""

from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.execute("CREATE INDEX participants_by_time ON participants (trial, randomized_at)")
