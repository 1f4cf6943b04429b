"""The identity at an OpenID provider to which an account is bound."""

from alembic import op

revision = "0010"
down_revision = "0009"

CHANGES = """
ALTER TABLE users ADD COLUMN oidc_issuer text, ADD COLUMN oidc_subject text;
ALTER TABLE sessions ADD COLUMN oidc_issuer text, ADD COLUMN oidc_subject text;
CREATE UNIQUE INDEX users_by_identity ON users (oidc_issuer, oidc_subject) WHERE closed_at IS NULL;
CREATE TRIGGER users_stay_bound BEFORE UPDATE OF oidc_issuer, oidc_subject ON users
    FOR EACH ROW WHEN (OLD.oidc_subject IS NOT NULL) EXECUTE FUNCTION refuse_account_change();
"""


def upgrade() -> None:
    op.execute(CHANGES)
