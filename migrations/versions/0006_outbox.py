"""Subscriptions, and the queue of what leaves the service."""

from alembic import op

revision = "0006"
down_revision = "0005"

OUTBOX = """
CREATE TABLE subscriptions (
    id text PRIMARY KEY,
    number bigint NOT NULL UNIQUE,
    trial text COLLATE "C" NOT NULL REFERENCES trials (id),
    channel text NOT NULL,
    recipient text NOT NULL,
    events json NOT NULL,
    site text,
    created_at timestamptz NOT NULL,
    ended_at timestamptz,
    last_event bigint NOT NULL,
    last_digest date
);

CREATE TABLE deliveries (
    id text PRIMARY KEY,
    channel text NOT NULL,
    recipient text NOT NULL,
    topic text NOT NULL,
    urgent boolean NOT NULL,
    subscription text REFERENCES subscriptions (id),
    first_event bigint,
    last_event bigint,
    encrypted bytea,
    status text NOT NULL,
    attempts integer NOT NULL,
    claimed boolean NOT NULL,
    error text,
    created_at timestamptz NOT NULL,
    due_at timestamptz NOT NULL,
    give_up_at timestamptz NOT NULL,
    finished_at timestamptz
);
CREATE INDEX deliveries_waiting ON deliveries (due_at) WHERE status = 'waiting';
CREATE INDEX deliveries_by_subscription ON deliveries (subscription, created_at);
"""


def upgrade() -> None:
    op.execute(OUTBOX)
