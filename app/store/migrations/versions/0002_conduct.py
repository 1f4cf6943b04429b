"""Blinding codes, manual assignments, corrections, deviations and the signed head of each log."""

from alembic import op

revision = "0002"
down_revision = "0001"

CHANGES = """
ALTER TABLE trials ADD head_signature text;

ALTER TABLE participants
    ADD code text COLLATE "C",
    ADD manual boolean NOT NULL DEFAULT false,
    ADD first_outcome json,
    ADD deviations json NOT NULL DEFAULT '[]',
    ADD unblinded_at timestamptz;
UPDATE participants SET first_outcome = outcome;
CREATE UNIQUE INDEX participants_by_code ON participants (trial, code) WHERE code IS NOT NULL;

DROP TRIGGER assignments_stand ON participants;
CREATE TRIGGER assignments_stand
    BEFORE UPDATE OF trial, sequence, id, folded_id, site, covariates, stratum, arm, code, manual, randomized_at
    OR DELETE OR TRUNCATE ON participants
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
"""


def upgrade() -> None:
    op.execute(CHANGES)
