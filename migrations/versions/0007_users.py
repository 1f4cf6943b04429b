"""People's accounts, their grants, one-time links, and the count of failed sign-ins."""

from alembic import op

revision = "0007"
down_revision = "0006"

TABLES = """
CREATE TABLE users (
    id text PRIMARY KEY,
    number bigint NOT NULL UNIQUE,
    email text NOT NULL,
    name text NOT NULL,
    created_at timestamptz NOT NULL,
    closed_at timestamptz,
    password_hash text,
    encrypted_totp bytea,
    totp_step bigint,
    recovery_digests json,
    link_seen_by json
);
CREATE UNIQUE INDEX users_by_email ON users (email) WHERE closed_at IS NULL;

CREATE TABLE grants (
    id text PRIMARY KEY,
    number bigint NOT NULL UNIQUE,
    user_id text NOT NULL REFERENCES users (id),
    role text NOT NULL,
    trial text,
    site text,
    granted_at timestamptz NOT NULL,
    granted_by json NOT NULL,
    ended_at timestamptz
);
CREATE INDEX grants_by_user ON grants (user_id);

CREATE TABLE links (
    digest bytea PRIMARY KEY,
    purpose text NOT NULL,
    user_id text REFERENCES users (id),
    seen_by json,
    expires_at timestamptz NOT NULL
);

CREATE TABLE attempts (
    key bytea PRIMARY KEY,
    count integer NOT NULL,
    latest_at timestamptz NOT NULL
);
CREATE INDEX attempts_by_time ON attempts (latest_at);

ALTER TABLE sessions
    ALTER COLUMN token DROP NOT NULL,
    ADD COLUMN user_id text REFERENCES users (id),
    ADD COLUMN proof text,
    ADD COLUMN grant_id text;
"""

TRIGGERS = """
CREATE FUNCTION refuse_account_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'an account or a grant is never deleted, reopened or passed to someone else';
END $$;
CREATE TRIGGER users_stay BEFORE DELETE OR TRUNCATE OR UPDATE OF id, email ON users
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_account_change();
CREATE TRIGGER users_stay_closed BEFORE UPDATE OF closed_at ON users
    FOR EACH ROW WHEN (OLD.closed_at IS NOT NULL) EXECUTE FUNCTION refuse_account_change();
CREATE TRIGGER grants_stay BEFORE DELETE OR TRUNCATE OR UPDATE OF user_id, role, trial, site, granted_at ON grants
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_account_change();
CREATE TRIGGER grants_stay_ended BEFORE UPDATE OF ended_at ON grants
    FOR EACH ROW WHEN (OLD.ended_at IS NOT NULL) EXECUTE FUNCTION refuse_account_change();
"""


def upgrade() -> None:
    op.execute(TABLES)
    op.execute(TRIGGERS)
