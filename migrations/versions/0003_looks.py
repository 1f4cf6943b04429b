"""What a look froze, and its reports as first made."""

from alembic import op

revision = "0003"
down_revision = "0002"

LOOKS = """
CREATE TABLE looks (
    trial text COLLATE "C" REFERENCES trials (id),
    number integer,
    statistics text NOT NULL,
    PRIMARY KEY (trial, number)
);

CREATE TABLE reports (
    trial text COLLATE "C" REFERENCES trials (id),
    name text,
    content bytea NOT NULL,
    signature text NOT NULL,
    PRIMARY KEY (trial, name)
);

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON looks
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON reports
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
"""


def upgrade() -> None:
    op.execute(LOOKS)
