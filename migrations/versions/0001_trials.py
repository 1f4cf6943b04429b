"""Trials, participants, tokens and the append-only log."""

from alembic import op

revision = "0001"
down_revision = None

TABLES = """
CREATE TABLE master_key_check (
    id smallint PRIMARY KEY,
    encrypted bytea NOT NULL
);

CREATE TABLE tokens (
    id text PRIMARY KEY,
    number bigint NOT NULL UNIQUE,
    digest bytea NOT NULL UNIQUE,
    name text NOT NULL,
    role text NOT NULL,
    trial text,
    site text,
    created_at timestamptz NOT NULL,
    expires_at timestamptz,
    revoked_at timestamptz
);

CREATE TABLE trials (
    id text COLLATE "C" PRIMARY KEY,
    status text NOT NULL,
    created_at timestamptz NOT NULL,
    status_changed_at timestamptz NOT NULL,
    definition json NOT NULL,
    definition_digest text NOT NULL,
    encrypted_key bytea,
    state bytea,
    enrolled integer NOT NULL,
    events bigint NOT NULL,
    head text NOT NULL,
    head_signature text
) WITH (fillfactor = 30);

CREATE TABLE participants (
    trial text COLLATE "C" REFERENCES trials (id),
    sequence integer,
    id text NOT NULL,
    folded_id text COLLATE "C" NOT NULL,
    site text,
    covariates json NOT NULL,
    stratum json NOT NULL,
    arm text NOT NULL,
    randomized_at timestamptz NOT NULL,
    memo bytea,
    outcome json,
    outcome_recorded_at timestamptz,
    code text COLLATE "C",
    manual boolean NOT NULL,
    first_outcome json,
    deviations json NOT NULL,
    unblinded_at timestamptz,
    PRIMARY KEY (trial, sequence),
    UNIQUE (trial, folded_id)
);
CREATE UNIQUE INDEX participants_by_code ON participants (trial, code) WHERE code IS NOT NULL;
CREATE INDEX participants_by_site ON participants (trial, site, sequence) WHERE site IS NOT NULL;

CREATE TABLE events (
    log text COLLATE "C",
    number bigint,
    version smallint NOT NULL,
    type text NOT NULL,
    at timestamptz NOT NULL,
    actor json NOT NULL,
    participant text COLLATE "C",
    data json NOT NULL,
    sealed json NOT NULL,
    seal text NOT NULL,
    previous text NOT NULL,
    hash text NOT NULL,
    PRIMARY KEY (log, number)
);
CREATE INDEX events_by_participant ON events (log, participant, number);
CREATE INDEX events_by_type ON events (log, type, number);
"""

GUARDS = """
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION USING MESSAGE = TG_OP || ' on ' || TG_TABLE_NAME || ' is refused: the record is append-only';
END
$$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON events
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();

CREATE TRIGGER assignments_stand
    BEFORE UPDATE OF trial, sequence, id, folded_id, site, covariates, stratum, arm, code, manual, randomized_at
    OR DELETE OR TRUNCATE ON participants
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
"""


def upgrade() -> None:
    op.execute(TABLES)
    op.execute(GUARDS)
