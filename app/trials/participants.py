"""Participants as each reader may see them."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from app.definition.outline import Covariates, Stratum
from app.store import participants
from app.store.participants import ParticipantRow
from app.trials.access import Action, Actor
from app.trials.paging import Page, Paging, split
from app.trials.service import Service, TrialView


class Assignment(BaseModel):
    """It never changes, so a repeated enrollment gets the first answer. Fields left unset are not sent."""

    id: str
    sequence: int = Field(description="The order of enrollment, from 1")
    site: str | None
    covariates: Covariates = Field(description="As randomized")
    stratum: Stratum
    randomized_at: datetime
    arm: str | None = Field(None, description="Absent for a reader who may not see it")


class Participant(Assignment):
    outcome: str | float | None = Field(None, description="Null until recorded; absent for a pharmacy")
    outcome_recorded_at: datetime | None = None


def _assignment_fields(view: TrialView, row: ParticipantRow) -> dict[str, Any]:
    names = ["id", "sequence", "site", "covariates", "stratum", "randomized_at"]
    if view.sight.arms:
        names.append("arm")
    return {name: getattr(row, name) for name in names}


def show_assignment(view: TrialView, row: ParticipantRow) -> Assignment:
    return Assignment(**_assignment_fields(view, row))


def show_participant(view: TrialView, row: ParticipantRow) -> Participant:
    fields = _assignment_fields(view, row)
    if view.sight.outcomes:
        fields |= {"outcome": row.outcome, "outcome_recorded_at": row.outcome_recorded_at}
    return Participant(**fields)


def read_participant(service: Service, actor: Actor, trial_id: str, participant: str) -> Participant:
    with service.changing(actor, Action.READ_PARTICIPANTS, trial_id) as change:
        row = change.participant(participant)
        change.log_read("participant", row)
    return show_participant(change, row)


def list_participants(service: Service, actor: Actor, trial_id: str, paging: Paging) -> Page[Participant]:
    with service.changing(actor, Action.READ_PARTICIPANTS, trial_id) as change:
        (after,) = paging.numbers()
        rows = participants.page(change.connection, trial_id, change.sight.site, after, paging.limit + 1)
        change.log_read("participants")
    rows, cursor = split(rows, paging.limit, lambda row: row.sequence)
    return Page(items=[show_participant(change, row) for row in rows], next=cursor)
