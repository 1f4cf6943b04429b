"""Recording outcomes, which arrive late and in any order, and correcting them."""

from datetime import datetime
from typing import Annotated

import numpy as np
from pydantic import Field, WithJsonSchema

from app.accounts.permissions import Action, Actor
from app.audit.events import OutcomeCorrected, OutcomeRecorded
from app.common.errors import Conflict, InvalidInput, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name, Reason
from app.methods.codec import load_memo
from app.spec.patients import Patients
from app.store.participants import ParticipantRow
from app.trials.data import Periods
from app.trials.missing_codes import code_warning, looks_like_code
from app.trials.rebuild import Checkpoint, checkpoint, rebuild
from app.trials.service import Service, TrialChange, TrialView

ValueOrNull = Annotated[object, WithJsonSchema({"type": ["string", "number", "null"]})]
_OUTCOME_COLUMNS = ("outcome", "first_outcome", "outcome_recorded_at", "memo")


class OutcomeReport(Model):
    participant: Name
    value: ValueOrNull = Field(description="One of the outcome's two labels, or a number. Null retracts")
    previous: ValueOrNull = Field(None, description="To correct or retract: the value that is on record")
    reason: Reason | None = Field(None, description="To correct or retract: why")


class OutcomeReply(TrialScoped):
    participant: str
    value: str | float | None
    recorded_at: datetime | None
    warnings: list[str] = Field([], description="Says so if the value looks like a missing-data code")


def record_outcome(
    service: Service, actor: Actor, trial_id: str, report: OutcomeReport
) -> tuple[OutcomeReply, bool]:
    """The outcome as it now stands, and whether this request recorded a new one."""
    start = None if report.previous is None else _ahead(service, actor, trial_id, report)
    with service.changing(actor, Action.RECORD, trial_id) as change:
        row, value = _checked(change, report)
        created = row.outcome is None and value is not None
        if value is not None and created:
            count_outcomes(change, [(row, value)], report.reason)
        elif row.outcome != value:
            _correct(change, row, value, report.reason)
            rebuild(change, start)
    reply = OutcomeReply(
        participant=row.id,
        value=row.outcome,
        recorded_at=row.outcome_recorded_at,
        rehearsal=change.trial.rehearsal,
        warnings=[code_warning(value)] if looks_like_code(change.trial.outcome, value) else [],
    )
    return reply, created


def _ahead(service: Service, actor: Actor, trial_id: str, report: OutcomeReport) -> Checkpoint | None:
    with service.reading(actor, Action.RECORD, trial_id) as view:
        row, value = _checked(view, report)
        return None if row.outcome == value else checkpoint(view, view.trial, (row.id, value))


def _checked(view: TrialView, report: OutcomeReport) -> tuple[ParticipantRow, str | float | None]:
    row, read = view.participant(report.participant), view.trial.outcome.read
    value = None if report.value is None else read("value", report.value)
    previous = None if report.previous is None else read("previous", report.previous)
    if value is None and row.first_outcome is None:
        raise InvalidInput("value", "is null, which retracts an outcome, but this participant has none")
    if row.outcome != value:
        view.require_unlocked()
        _require_intended(row, previous, report.reason)
    return row, value


def _require_intended(row: ParticipantRow, previous: str | float | None, reason: str | None) -> None:
    """Naming the previous value keeps a delayed request from undoing a later correction."""
    if row.outcome is None and previous is not None:
        raise Conflict("outcome-differs", f"{quoted(row.id)} has no outcome now; leave out `previous`.")
    if row.outcome is not None and (previous != row.outcome or reason is None):
        raise Conflict(
            "outcome-differs",
            f"{quoted(row.id)} already has the outcome {quoted(row.outcome)}. "
            "To correct it, send that as `previous`, with a `reason`.",
        )


def count_outcomes(
    change: TrialChange, new: list[tuple[ParticipantRow, str | float]], reason: str | None = None
) -> None:
    """Records checked outcomes of participants who have none, in the order given."""
    trial, periods = change.trial, Periods(change, change.allocator)
    for row, value in new:
        change.allocator.observe(
            Patients.one(trial, row.covariates, row.site),
            np.array([trial.arm_names.index(row.arm)]),
            np.array([trial.outcome.number(value)]),
            load_memo(row.memo),
            periods.of(row.sequence, row.manual, row.randomized_at),
        )
        change.record(OutcomeRecorded(participant=row.id, site=row.site, value=value, reason=reason))
        row.outcome, row.outcome_recorded_at, row.memo = value, change.at, None
        if row.first_outcome is None:
            row.first_outcome = value
    change.save_participants([row for row, _ in new], _OUTCOME_COLUMNS)
    change.save_state()


def _correct(change: TrialChange, row: ParticipantRow, value: str | float | None, reason: str | None) -> None:
    change.record(
        OutcomeCorrected(
            participant=row.id,
            site=row.site,
            value=value,
            retracted=value is None,
            previous=row.outcome,
            reason=reason,
        )
    )
    row.outcome = value
    if value is None:
        row.outcome_recorded_at = None
    change.save_participants([row], _OUTCOME_COLUMNS)
