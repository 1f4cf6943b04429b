"""The tables. A change here needs a migration.

Documents are `json`, not `jsonb`, which would reorder keys and respell numbers.
"""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Date,
    DateTime,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
    func,
    literal_column,
    text,
)

metadata = MetaData()
Document = JSON(none_as_null=True)
Time = DateTime(timezone=True)

# One row, holding a known text encrypted under the master key, so that a wrong key is noticed at start.
master_key_check = Table(
    "master_key_check",
    metadata,
    Column("id", SmallInteger, primary_key=True, autoincrement=False),
    Column("encrypted", LargeBinary, nullable=False),
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("number", BigInteger, nullable=False, unique=True),  # of the event that made it
    Column("digest", LargeBinary, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("trial", Text),
    Column("site", Text),
    Column("created_at", Time, nullable=False),
    Column("expires_at", Time),
    Column("revoked_at", Time),
)

trials = Table(
    "trials",
    metadata,
    Column("id", Text(collation="C"), primary_key=True),
    Column("status", Text, nullable=False),
    Column("created_at", Time, nullable=False),
    Column("status_changed_at", Time, nullable=False),
    Column("definition", Document, nullable=False),
    Column("definition_digest", Text, nullable=False),  # lets a process reuse the parsed definition
    Column("encrypted_key", LargeBinary),
    Column("state", LargeBinary),
    Column("enrolled", Integer, nullable=False),
    Column("events", BigInteger, nullable=False),
    Column("head", Text, nullable=False),
    Column("head_signature", Text),
    Column("paused_sites", Document),  # null if there are none
    Column(
        "encrypted_id_key", LargeBinary
    ),  # for `former_ids`; unlike the key of the draws, it is never disclosed
)

participants = Table(
    "participants",
    metadata,
    Column("trial", Text(collation="C"), ForeignKey("trials.id"), primary_key=True),
    Column("sequence", Integer, primary_key=True),
    Column("id", Text, nullable=False),
    Column("folded_id", Text(collation="C"), nullable=False),
    Column("site", Text),
    Column("covariates", Document, nullable=False),
    Column("stratum", Document, nullable=False),
    Column("arm", Text, nullable=False),
    Column("randomized_at", Time, nullable=False),
    Column("memo", LargeBinary),  # what the method needs again when the outcome arrives
    Column("outcome", Document),
    Column("outcome_recorded_at", Time),
    Column("code", Text(collation="C")),
    Column("manual", Boolean, nullable=False),
    Column("first_outcome", Document),
    Column("deviations", Document, nullable=False),
    Column("unblinded_at", Time),
    Column("secondary_outcomes", Document, nullable=False),  # by name: `value` and `recorded_at`
    Column("transferred_to", Text),
    UniqueConstraint("trial", "folded_id"),
    Index("participants_by_code", "trial", "code", unique=True, postgresql_where=text("code IS NOT NULL")),
)

current_site = func.coalesce(participants.c.transferred_to, participants.c.site)
Index(
    "participants_by_site",
    participants.c.trial,
    current_site,
    participants.c.sequence,
    postgresql_where=current_site.is_not(None),
)


def bare_id(trial: ColumnElement[str], folded_id: ColumnElement[str]) -> ColumnElement[str]:
    """The trial, and the id without punctuation or spaces. The marks are listed, so that no locale changes them.

    It is one key, since a planner without statistics would take any index that starts with the trial.
    """
    marks = r"'[\x20-\x2f\x3a-\x40\x5b-\x60\x7b-\x7e\xb7\u2010-\u2027\u2212\u3001\u3002\u30fb]'"
    stripped = func.regexp_replace(folded_id, *map(literal_column, (marks, "''", "'g'")))
    return trial.concat(literal_column("'/'")).concat(stripped)


Index("participants_by_bare_id", bare_id(participants.c.trial, participants.c.folded_id))

# The ids that redactions replaced, as keyed digests, so that a request with one still finds its participant.
former_ids = Table(
    "former_ids",
    metadata,
    Column("trial", Text(collation="C"), ForeignKey("trials.id"), primary_key=True),
    Column("digest", LargeBinary, primary_key=True),
    Column("sequence", Integer, nullable=False),
)

events = Table(
    "events",
    metadata,
    Column("log", Text(collation="C"), primary_key=True),  # a trial's id, or the service's own log
    Column("number", BigInteger, primary_key=True),
    Column("version", SmallInteger, nullable=False),
    Column("type", Text, nullable=False),
    Column("at", Time, nullable=False),
    Column("actor", Document, nullable=False),
    Column("participant", Text(collation="C")),
    Column("data", Document, nullable=False),
    Column("sealed", Document, nullable=False),
    Column("seal", Text, nullable=False),
    Column("previous", Text, nullable=False),
    Column("hash", Text, nullable=False),
    Column("texts", Document),  # null in version 1
    Index("events_by_participant", "log", "participant", "number"),
    Index("events_by_type", "log", "type", "number"),
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("number", BigInteger, nullable=False, unique=True),  # of the event that submitted it
    Column("kind", Text, nullable=False),
    Column("title", Text, nullable=False),
    Column("trial", Text),
    Column("submitted_by", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("progress", Double, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("created_at", Time, nullable=False),
    Column("finished_at", Time),
    Column("error", Text),
    Column("request", Document, nullable=False),
    Column("result", Document),
    Column(
        "claim", Text
    ),  # changes with each attempt, so that a worker that lost its lease can write nothing
    Column("lease_until", Time),
    Index("jobs_unfinished", "number", postgresql_where=text("finished_at IS NULL")),
)

looks = Table(
    "looks",
    metadata,
    Column("trial", Text(collation="C"), ForeignKey("trials.id"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("statistics", Text, nullable=False),  # JSON, whose digest is in the look's event
)

reports = Table(
    "reports",
    metadata,
    Column("trial", Text(collation="C"), ForeignKey("trials.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("content", LargeBinary, nullable=False),
    Column("signature", Text, nullable=False),
)

users = Table(
    "users",
    metadata,
    Column("id", Text, primary_key=True),
    Column("number", BigInteger, nullable=False, unique=True),  # of the event that made it
    Column("email", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("created_at", Time, nullable=False),
    Column("closed_at", Time),
    Column("password_hash", Text),
    Column("encrypted_totp", LargeBinary),
    Column("totp_step", BigInteger),  # of the latest code, so that none is taken twice
    Column("recovery_digests", Document),
    Column("link_seen_by", Document),  # the role and trial of whoever else could have chosen the password
    Column("oidc_issuer", Text),
    Column("oidc_subject", Text),
    Index(
        "users_by_identity",
        "oidc_issuer",
        "oidc_subject",
        unique=True,
        postgresql_where=text("closed_at IS NULL"),
    ),
    Index("users_by_email", "email", unique=True, postgresql_where=text("closed_at IS NULL")),
)

grants = Table(
    "grants",
    metadata,
    Column("id", Text, primary_key=True),
    Column("number", BigInteger, nullable=False, unique=True),  # of the event that made it
    Column("user_id", Text, ForeignKey("users.id"), nullable=False),
    Column("role", Text, nullable=False),
    Column("trial", Text),
    Column("site", Text),
    Column("granted_at", Time, nullable=False),
    Column("granted_by", Document, nullable=False),
    Column("ended_at", Time),
    Index("grants_by_user", "user_id"),
)

links = Table(
    "links",
    metadata,
    Column("digest", LargeBinary, primary_key=True),
    Column("purpose", Text, nullable=False),
    Column("user_id", Text, ForeignKey("users.id")),
    Column("seen_by", Document),
    Column("expires_at", Time, nullable=False),
)

attempts = Table(
    "attempts",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("count", Integer, nullable=False),
    Column("latest_at", Time, nullable=False),
    Index("attempts_by_time", "latest_at"),
)

sessions = Table(
    "sessions",
    metadata,
    Column("digest", LargeBinary, primary_key=True),
    Column("token", Text, ForeignKey("tokens.id")),
    Column("person", Text),
    Column("started_at", Time, nullable=False),
    Column("seen_at", Time, nullable=False),
    Column("user_id", Text, ForeignKey("users.id")),  # in place of a token
    Column("proof", Text),
    Column("grant_id", Text),
    Column("oidc_issuer", Text),  # to bind the account to, once the app's code is given
    Column("oidc_subject", Text),
)

subscriptions = Table(
    "subscriptions",
    metadata,
    Column("id", Text, primary_key=True),
    Column("number", BigInteger, nullable=False, unique=True),  # of the event that made it
    Column("trial", Text(collation="C"), ForeignKey("trials.id"), nullable=False),
    Column("channel", Text, nullable=False),
    Column("recipient", Text, nullable=False),
    Column("events", Document, nullable=False),
    Column("site", Text),
    Column("created_at", Time, nullable=False),
    Column("ended_at", Time),
    Column("last_event", BigInteger, nullable=False),  # how far the trial's log has been read for it
    Column("last_digest", Date),
)

# A subscription's delivery holds only the numbers of events: its words are made when it is sent.
deliveries = Table(
    "deliveries",
    metadata,
    Column("id", Text, primary_key=True),
    Column("channel", Text, nullable=False),
    Column("recipient", Text, nullable=False),
    Column("topic", Text, nullable=False),
    Column("urgent", Boolean, nullable=False),
    Column("subscription", Text, ForeignKey("subscriptions.id")),
    Column("first_event", BigInteger),
    Column("last_event", BigInteger),
    Column("encrypted", LargeBinary),  # the words of any other delivery, until it is sent
    Column("status", Text, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("claimed", Boolean, nullable=False),  # an attempt is under way
    Column("error", Text),
    Column("created_at", Time, nullable=False),
    Column("due_at", Time, nullable=False),
    Column("give_up_at", Time, nullable=False),
    Column("finished_at", Time),
    Index("deliveries_waiting", "due_at", postgresql_where=text("status = 'waiting'")),
    Index("deliveries_by_subscription", "subscription", "created_at"),
)

# Their rows are deleted after use. A backup leaves them out, so that a restore revives no session, link or message.
SHORT_LIVED = [sessions.name, links.name, attempts.name, deliveries.name]
