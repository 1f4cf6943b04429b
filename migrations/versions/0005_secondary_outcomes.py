"""Each participant's secondary outcomes."""

from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.execute("ALTER TABLE participants ADD COLUMN secondary_outcomes json NOT NULL DEFAULT '{}'")
    op.execute("ALTER TABLE participants ALTER COLUMN secondary_outcomes DROP DEFAULT")
