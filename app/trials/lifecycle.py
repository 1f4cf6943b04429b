"""Defining a trial, reading its definition, and taking it from draft to locked."""

import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any

from pydantic import Field
from sqlalchemy import Connection

from app import __version__
from app.accounts.permissions import Action, Actor
from app.audit import draws
from app.audit.events import CalibrationApplied, StatusChanged, TrialCreated, TrialOpened, TrialUpdated
from app.common.errors import Conflict, InvalidInput, Unavailable, WrongRole, WrongScope, quoted
from app.common.model import Model
from app.common.paging import Page, Paging, TrialScoped
from app.common.text import Reason
from app.protocol.calibration import AppliedCalibration, CalibrationStatus, calibration_status, trial_warnings
from app.protocol.timeline import NEXT_STATUSES, Status
from app.protocol.trial import Trial
from app.store import trials
from app.store.chain import START, digest
from app.store.master_key import stored_check
from app.store.trials import TrialRow
from app.trials.service import Service, TrialChange, TrialView, find_trial

_PAGE_CHARACTERS = 2_000_000  # of definitions
DESIGN_KEYS = ("design", "analysis", "monitoring")  # what a statistician may change in a draft


class StatusChange(Model):
    status: Status
    reason: Reason | None = None


class TrialReply(TrialScoped):
    id: str
    status: Status
    created_at: datetime
    enrolled: int
    paused_sites: list[str] = Field(description="Those of the reader's sites whose enrollment is paused")
    definition: dict[str, Any] = Field(
        description="With its defaults filled in. Sites and pharmacies get the design's method but not its parameters"
    )
    warnings: list[str] = Field(
        description="What a statistician would point out; empty for sites and pharmacies"
    )
    calibration: CalibrationStatus | None = Field(
        description="Whether a calibration supports the monitoring plan; null without one, and for sites and pharmacies"
    )


def applied_calibration(view: TrialView) -> AppliedCalibration | None:
    """The last one. Only a draft takes one, so it is the same at every look."""
    applied = view.events(CalibrationApplied) if view.trial.monitoring else []
    return CalibrationApplied.read(applied[-1]).calibration() if applied else None


def describe(view: TrialView) -> TrialReply:
    """Inside the view's transaction."""
    applied = applied_calibration(view) if view.visibility.design else None
    definition = view.trial.document()
    if not view.visibility.design:
        definition |= {"design": {"method": view.trial.design.method}, "monitoring": None}
    return TrialReply(
        id=view.row.id,
        status=view.row.status,
        created_at=view.row.created_at,
        enrolled=view.row.enrolled,
        paused_sites=[site for site in view.row.paused_sites or () if view.visibility.site in (None, site)],
        definition=definition,
        rehearsal=view.trial.rehearsal,
        warnings=trial_warnings(view.trial, applied) if view.visibility.design else [],
        calibration=calibration_status(view.trial, applied) if view.visibility.design else None,
    )


def create_trial(service: Service, actor: Actor, trial: Trial) -> TrialReply:
    actor.require(Action.MANAGE_TRIALS, trial.id)
    document, at = trial.document(), service.time_in(trial)
    row = TrialRow(trial.id, "draft", at, at, digest(document), None, None, enrolled=0, events=0, head=START)
    with service.database.transaction() as connection:
        if not trials.add(connection, row, document):
            raise Conflict("trial-exists", f"A trial {quoted(trial.id)} exists already. Choose another id.")
        change = TrialChange(service, connection, actor, row)
        change.record(TrialCreated(definition=document))
        change.write()
        return describe(change)


def update_trial(
    service: Service, actor: Actor, trial_id: str, trial: Trial, reviewed: str | None = None
) -> TrialReply:
    """`reviewed` is the digest of the definition that was edited: no other is replaced."""
    with service.changing(actor, Action.EDIT_DESIGN, trial_id) as change:
        if change.row.status != "draft":
            raise Conflict(
                "trial-frozen", "The definition was frozen when the trial opened. Define a new trial."
            )
        if trial.id != trial_id:
            raise InvalidInput("id", f"must stay {quoted(trial_id)}; define a new trial for another id")
        if trial.document() != change.trial.document():
            if reviewed not in (None, change.row.definition_digest):
                raise Conflict(
                    "definition-differs",
                    "Nothing was saved: the draft was changed after you opened this form, perhaps by a colleague "
                    "or by a calibration. Choose Cancel and edit the draft again. If you save this form "
                    "once more, it replaces that change.",
                )
            if not actor.may(Action.MANAGE_TRIALS):
                _require_only_design(change.trial, trial)
            change.set_definition(trial)
            change.record(TrialUpdated(definition=trial.document()))
        return describe(change)


def _require_only_design(before: Trial, after: Trial) -> None:
    ours, theirs = _beside_design(before), _beside_design(after)
    if changed := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise WrongRole(
            f"A statistician may change only {', '.join(DESIGN_KEYS)}, but this also changes "
            f"{', '.join(changed)}. Leave the rest as the draft has it, or ask an admin."
        )


def _beside_design(trial: Trial) -> dict[str, Any]:
    document = {key: value for key, value in trial.document().items() if key not in DESIGN_KEYS}
    for outcome in document.get("secondary_outcomes", []):
        outcome.pop("analysis", None)
    return document


def read_trial(service: Service, actor: Actor, trial_id: str) -> TrialReply:
    with service.reading(actor, Action.READ_TRIALS, trial_id) as view:
        return describe(view)


def read_applied_calibration(service: Service, actor: Actor, trial_id: str) -> AppliedCalibration | None:
    with service.reading(actor, Action.EDIT_DESIGN, trial_id) as view:
        return applied_calibration(view)


def list_trials(service: Service, actor: Actor, paging: Paging) -> Page[TrialReply]:
    """The trials within the token's scope. A page of large definitions ends early."""
    actor.require(Action.READ_TRIALS)
    items: list[TrialReply] = []
    characters = 0
    with service.database.transaction() as connection:
        for view in within_scope(service, connection, actor, paging.after or ""):
            if len(items) == paging.limit or characters > _PAGE_CHARACTERS:
                return Page(items=items, next=items[-1].id)
            items.append(describe(view))
            characters += len(json.dumps(items[-1].definition))
    return Page(items=items, next=None)


def trial_titles(service: Service, actor: Actor) -> dict[str, str | None]:
    """Every trial within the token's scope, by id."""
    actor.require(Action.READ_TRIALS)
    with service.database.transaction() as connection:
        return {view.row.id: view.trial.title for view in within_scope(service, connection, actor, "")}


def within_scope(service: Service, connection: Connection, actor: Actor, after: str) -> Iterator[TrialView]:
    for trial_id in trials.ids(connection, after):
        with suppress(WrongScope):
            actor.require(Action.READ_TRIALS, trial_id)
            yield TrialView(service, connection, actor, find_trial(connection, trial_id))


def change_status(
    service: Service, actor: Actor, trial_id: str, request: StatusChange, reviewed: str | None = None
) -> TrialReply:
    """Asking for the status that the trial already has changes nothing, so a retry is safe.

    `reviewed` is the digest of the definition that was shown: no other is frozen in its place.
    """
    with service.changing(actor, Action.MANAGE_TRIALS, trial_id) as change:
        before = change.row.status
        if request.status == before:
            return describe(change)
        if request.status not in NEXT_STATUSES[before]:
            allowed = " or ".join(NEXT_STATUSES[before])
            advice = f"It can become {allowed}." if allowed else "Locking is final."
            raise Conflict(
                "status-change", f"The trial is {before} and cannot become {request.status}. {advice}"
            )
        if before == "draft" and reviewed not in (None, change.row.definition_digest):
            raise Conflict(
                "status-change", "The draft was changed after you saw it. Check it, and confirm again."
            )
        change.set(status=request.status, status_changed_at=change.at)
        if before == "draft":
            _open(change, request.reason)
        else:
            change.record(StatusChanged(status=request.status, previous_status=before, reason=request.reason))
        return describe(change)


def _open(change: TrialChange, reason: str | None) -> None:
    master_key = change.service.master_key
    if not master_key.opens(stored_check(change.connection) or b""):
        raise Unavailable(
            "The master key was replaced after this service started. Its operator must restart it."
        )
    commitment = change.add_key()
    change.save_state()
    change.record(
        TrialOpened(
            definition=change.trial.document(),
            software_version=__version__,
            method_version=change.trial.method.version,
            draw_version=draws.VERSION,
            key_commitment=commitment,
            reason=reason,
        )
    )
