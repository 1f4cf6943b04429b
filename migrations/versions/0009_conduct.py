"""Paused sites, transfers, and an index of ids without their punctuation."""

from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.execute("ALTER TABLE trials ADD COLUMN paused_sites json")
    op.execute("ALTER TABLE participants ADD COLUMN transferred_to text")
    op.execute("DROP INDEX participants_by_site")
    op.execute(
        "CREATE INDEX participants_by_site ON participants (trial, coalesce(transferred_to, site), sequence) "
        "WHERE coalesce(transferred_to, site) IS NOT NULL"
    )
    op.execute(
        "CREATE INDEX participants_by_bare_id ON participants ((trial || '/' || regexp_replace(folded_id, "
        r"'[\x20-\x2f\x3a-\x40\x5b-\x60\x7b-\x7e\xb7\u2010-\u2027\u2212\u3001\u3002\u30fb]', '', 'g')))"
    )
