"""Recording outcomes, which arrive late and in any order."""

from datetime import datetime

import numpy as np
from pydantic import BaseModel, Field

from app.definition.errors import quoted
from app.definition.model import Model
from app.definition.patients import Patients
from app.definition.text import Name
from app.methods.codec import load_memo
from app.store import participants
from app.store.participants import ParticipantRow
from app.trials.access import Action, Actor
from app.trials.enrollment import Value
from app.trials.errors import Conflict
from app.trials.service import Service, TrialChange


class OutcomeReport(Model):
    participant: Name
    value: Value = Field(description="One of the outcome's two labels, or a number")


class OutcomeReply(BaseModel):
    participant: str
    value: str | float | None
    recorded_at: datetime | None


def record_outcome(
    service: Service, actor: Actor, trial_id: str, report: OutcomeReport
) -> tuple[OutcomeReply, bool]:
    """The outcome, and whether this request recorded it for the first time."""
    with service.changing(actor, Action.RECORD, trial_id) as change:
        row = change.participant(report.participant)
        value = change.trial.outcome.read("value", report.value)
        created = row.outcome is None
        if created:
            change.require_unlocked()
            count_outcomes(change, [(row, value)])
        elif row.outcome != value:
            raise Conflict(
                "outcome-differs", f"{quoted(row.id)} already has the outcome {quoted(row.outcome)}."
            )
    return OutcomeReply(participant=row.id, value=row.outcome, recorded_at=row.outcome_recorded_at), created


def count_outcomes(change: TrialChange, new: list[tuple[ParticipantRow, str | float]]) -> None:
    """Records checked, first-time outcomes in the order given."""
    trial = change.trial
    for row, value in new:
        change.allocator.observe(
            Patients.one(trial, row.covariates, row.site),
            np.array([trial.arm_names.index(row.arm)]),
            np.array([trial.outcome.number(value)]),
            load_memo(row.memo),
        )
        change.record("outcome_recorded", row.id, site=row.site, value=value)
        row.outcome, row.outcome_recorded_at = value, change.at
    columns = {
        row.sequence: {"outcome": value, "outcome_recorded_at": change.at, "memo": None} for row, value in new
    }
    participants.change(change.connection, trial.id, columns)
    change.save_state()
