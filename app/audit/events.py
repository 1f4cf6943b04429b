"""The kinds of event. A field is sealed unless it is listed here as public."""

from datetime import datetime
from typing import Any, Literal, get_args

from sqlalchemy import Connection

from app.accounts.permissions import Actor
from app.common.times import now, timestamp
from app.store import events
from app.store.chain import Chain, Event

EventType = Literal[
    "trial_created",
    "trial_updated",
    "trial_opened",
    "status_changed",
    "participant_randomized",
    "outcome_recorded",
    "outcome_corrected",
    "deviation_recorded",
    "participant_unblinded",
    "site_added",
    "look_taken",
    "rerandomization_recorded",
    "arm_closed",
    "unblinded_read",
    "token_created",
    "token_revoked",
    "signed_in",
    "job_submitted",
    "job_cancelled",
    "backup_restored",
    "master_key_rotated",
]

PUBLIC_FIELDS: dict[EventType, tuple[str, ...]] = {
    "trial_created": ("definition",),
    "trial_updated": ("definition",),
    "trial_opened": ("definition", "software_version", "method_version", "draw_version", "key_commitment"),
    "status_changed": ("status", "previous_status"),
    "participant_randomized": ("sequence", "site", "covariates", "stratum", "code", "manual", "assigned_at"),
    "outcome_recorded": ("site",),
    "outcome_corrected": ("site", "retracted"),
    "deviation_recorded": ("site", "kind", "covariates", "duplicate_of"),
    "participant_unblinded": ("site",),
    "site_added": ("site",),
    "look_taken": ("number", "final", "information", "planned_information"),
    "rerandomization_recorded": ("look", "job"),
    "arm_closed": (),
    "unblinded_read": ("what", "site"),
    "token_created": ("token_id", "name", "role", "trial", "site", "expires_at"),
    "token_revoked": ("token_id", "name", "role", "trial", "site"),
    "signed_in": ("trial", "site"),
    "job_submitted": ("job", "kind", "trial"),
    "job_cancelled": ("job", "kind", "trial"),
    "backup_restored": ("backup_created_at", "backup_digest", "software_version"),
    "master_key_rotated": (),
}
assert set(PUBLIC_FIELDS) == set(get_args(EventType))


def new_event(
    chain: Chain, type: EventType, at: datetime, actor: Actor, participant: str | None, fields: dict[str, Any]
) -> Event:
    public = PUBLIC_FIELDS[type]
    data = {name: value for name, value in fields.items() if name in public}
    sealed = {name: value for name, value in fields.items() if name not in public}
    return chain.extend(type, timestamp(at), actor.logged(), participant, data, sealed)


def record_in_service_log(
    connection: Connection, chain: Chain, type: EventType, actor: Actor, **fields: Any
) -> None:
    """`chain` comes from `lock_service_log`."""
    events.append(connection, events.SERVICE_LOG, [new_event(chain, type, now(), actor, None, fields)])
