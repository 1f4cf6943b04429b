"""Recording outcomes, which arrive late and in any order, and correcting them."""

import json
from datetime import datetime
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, WithJsonSchema

from app.accounts.permissions import Action, Actor
from app.audit.events import FollowUpExtended, OutcomeCorrected, OutcomeRecorded
from app.common.errors import Conflict, InvalidInput, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name, Reason
from app.methods.codec import load_memo
from app.outcomes.base import Value
from app.spec.patients import Patients
from app.store import events
from app.store.events import EventFilter
from app.store.participants import ParticipantRow
from app.trials.data import Periods
from app.trials.missing_codes import code_warning, looks_like_code
from app.trials.rebuild import Checkpoint, checkpoint, rebuild
from app.trials.service import Service, TrialChange, TrialView

ValueOrNull = Annotated[object, WithJsonSchema({"type": ["string", "number", "object", "null"]})]
_OUTCOME_COLUMNS = ("outcome", "first_outcome", "outcome_recorded_at", "secondary_outcomes", "memo")


class OutcomeReport(Model):
    participant: Name
    outcome: Name | None = Field(None, description="The name of an outcome; the primary by default")
    value: ValueOrNull = Field(
        description="One of the outcome's labels, a number, or for a time to event `{time, event}`. Null retracts"
    )
    previous: ValueOrNull = Field(None, description="To correct or retract: the value that is on record")
    reason: Reason | None = Field(None, description="To correct or retract: why")


class OutcomeReply(TrialScoped):
    participant: str
    outcome: str = Field(description="The name of the outcome")
    value: Value | None
    recorded_at: datetime | None
    warnings: list[str] = Field([], description="Says so if the value looks like a missing-data code")


class _Checked(NamedTuple):
    row: ParticipantRow
    secondary: str | None
    value: Value | None
    corrects: bool


def record_outcome(
    service: Service, actor: Actor, trial_id: str, report: OutcomeReport
) -> tuple[OutcomeReply, bool]:
    """The outcome as it now stands, and whether this request recorded a new one."""
    start = None if report.previous is None else _ahead(service, actor, trial_id, report)
    with service.changing(actor, Action.RECORD, trial_id) as change:
        row, secondary, value, corrects = _checked(change, report)
        created = row.value_of(secondary) is None and value is not None
        if corrects:
            _correct(change, row, secondary, value, report.reason)
            if change.trial.steers(secondary):
                rebuild(change, start)
        elif value is not None and value != row.value_of(secondary):
            count_outcomes(change, [(row, value)], report.reason, secondary)
    outcome = change.trial.spec_of(secondary).outcome
    reply = OutcomeReply(
        participant=row.id,
        outcome=outcome.key,
        warnings=[code_warning(value)] if looks_like_code(outcome, value) else [],
        value=row.value_of(secondary),
        recorded_at=row.recorded_at(secondary),
        rehearsal=change.trial.rehearsal,
    )
    return reply, created


def _ahead(service: Service, actor: Actor, trial_id: str, report: OutcomeReport) -> Checkpoint | None:
    with service.reading(actor, Action.RECORD, trial_id) as view:
        row, secondary, value, corrects = _checked(view, report)
        return (
            checkpoint(view, view.trial, (row.id, value))
            if corrects and view.trial.steers(secondary)
            else None
        )


def _checked(view: TrialView, report: OutcomeReport) -> _Checked:
    row, secondary = (
        view.participant(report.participant),
        view.trial.secondary_named("outcome", report.outcome),
    )
    outcome, known = view.trial.spec_of(secondary).outcome, row.value_of(secondary)
    value = None if report.value is None else outcome.read("value", report.value)
    previous = None if report.previous is None else outcome.read("previous", report.previous)
    if value is None and not row.ever_had(secondary):
        raise InvalidInput("value", "is null, which retracts an outcome, but this participant has none")
    if value == known:
        return _Checked(row, secondary, value, False)
    view.require_unlocked()
    # Naming the previous value keeps a delayed request from undoing a later correction.
    if known is None and previous is not None:
        raise Conflict("outcome-differs", f"{quoted(row.id)} has no outcome now; leave out `previous`.")
    if known is None:
        return _Checked(row, secondary, value, False)
    rule = "Follow-up can only lengthen, and it ends with the event. " if outcome.grows else ""
    if value is not None and outcome.extends(known, value) and previous is None:
        if value not in corrected_values(view, secondary, row.id).get(row.id, []):
            return _Checked(row, secondary, value, False)
        rule = "The follow-up that you sent was corrected earlier. "
    if previous != known or report.reason is None:
        shown = json.dumps(known) if outcome.grows else quoted(known)
        raise Conflict(
            "outcome-differs",
            f"{quoted(row.id)} already has the outcome {shown}. {rule}"
            "To correct it, send that as `previous`, with a `reason`.",
        )
    return _Checked(row, secondary, value, True)


def corrected_values(
    view: TrialView, secondary: str | None, participant: str | None = None
) -> dict[str, list[Value | None]]:
    """By participant, the values that corrections replaced. Sent again, one could pass for longer follow-up."""
    found: dict[str, list[Value | None]] = {}
    wanted = EventFilter([OutcomeCorrected.type_name], participant)
    for event in events.stream(view.connection, view.row.id, wanted, view.row.events):
        if (correction := OutcomeCorrected.read(event)).outcome == secondary:
            found.setdefault(correction.participant, []).append(correction.previous)
    return found


def count_outcomes(
    change: TrialChange,
    new: list[tuple[ParticipantRow, Value]],
    reason: str | None = None,
    secondary: str | None = None,
) -> None:
    """Records checked outcomes in the order given. Each is a participant's first, or extends their follow-up."""
    trial, periods = change.trial, Periods(change, change.allocator)
    for row, value in new:
        change.sequences[row.id] = row.sequence
        if trial.steers(secondary):
            change.allocator.observe(
                Patients.one(trial, row.covariates, row.site),
                np.array([trial.arm_names.index(row.arm)]),
                np.array([trial.method.spec.outcome.number(value)]),
                load_memo(row.memo),
                periods.of(row.sequence, row.manual, row.randomized_at),
            )
            row.memo = None
        fields: dict[str, Any] = {
            "participant": row.id,
            "site": row.current_site,
            "outcome": secondary,
            "reason": reason,
        }
        if (known := row.value_of(secondary)) is None:
            change.record(OutcomeRecorded(**fields, value=value))
        else:
            change.record(FollowUpExtended(**fields, value=value, previous=known))
        row.set_value(secondary, value, change.at)
    change.save_participants([row for row, _ in new], _OUTCOME_COLUMNS)
    if trial.steers(secondary):
        change.save_state()


def _correct(
    change: TrialChange, row: ParticipantRow, secondary: str | None, value: Value | None, reason: str | None
) -> None:
    change.record(
        OutcomeCorrected(
            participant=row.id,
            site=row.current_site,
            outcome=secondary,
            value=value,
            retracted=value is None,
            previous=row.value_of(secondary),
            reason=reason,
        )
    )
    row.set_value(secondary, value)
    change.save_participants([row], _OUTCOME_COLUMNS)
