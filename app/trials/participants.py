"""Participants as each reader may see them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from typing import Any, Literal

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor, Visibility
from app.audit.events import DeviationKind
from app.common.errors import InvalidInput, WrongRole
from app.common.paging import Paging, TrialPage, TrialScoped, split
from app.common.text import Name
from app.common.times import now
from app.outcomes.base import OutcomeType, Value
from app.spec.trial import Covariates, Stratum
from app.store import due, participants
from app.store.due import OUTSTANDING, OutcomeSchedule, OutcomeStatus
from app.store.participants import ParticipantFilter, ParticipantRow
from app.trials.codes import read_code
from app.trials.service import Service, TrialChange, TrialView


class Assignment(TrialScoped):
    """It never changes, so a repeated enrollment gets the first answer. Fields left unset are not sent."""

    id: str
    sequence: int = Field(description="The order of enrollment, from 1")
    site: str | None = Field(description="The site of enrollment")
    covariates: Covariates = Field(description="As randomized")
    stratum: Stratum
    randomized_at: datetime = Field(description="For a manual assignment, its `assigned_at` if one was given")
    manual: bool = Field(description="Assigned outside the service, during an outage")
    arm: str | None = Field(None, description="Absent for a reader who may not see it")
    code: str | None = Field(None, description="In a double-blind trial only")
    warnings: list[str] | None = Field(None, description="In the reply to an enrollment: what to check")


class Deviation(BaseModel):
    kind: DeviationKind
    at: datetime
    reason: str | None = Field(None, description="Absent for a pharmacy")
    covariates: Covariates | None = Field(None, description="`covariates_corrected`: the right values")
    arm: str | None = Field(None, description="`treatment_received`: its arm, for a reader who may see arms")
    code: str | None = Field(None, description="`treatment_received`: the code of the kit that was given")
    duplicate_of: str | None = Field(None, description="`duplicate`: the same person's other id")


class OutcomeProgress(BaseModel):
    status: OutcomeStatus
    due_at: datetime | None = Field(description="Null if the outcome has no `due_after_days`")
    recorded_at: datetime | None = Field(description="When the value, or the latest follow-up, arrived")
    retracted: bool = Field(description="It had a value, and has none now")


class Participant(Assignment):
    current_site: str | None = Field(
        description="The site that cares for them; `site` unless they were transferred"
    )
    outcome: Value | None = Field(None, description="Null until recorded; absent for a pharmacy")
    first_outcome: Value | None = Field(None, description="As first recorded, before any correction")
    outcome_recorded_at: datetime | None = None
    secondary_outcomes: dict[str, Value | None] | None = Field(
        None, description="By name, and null until recorded; absent for a pharmacy"
    )
    outcome_status: dict[str, OutcomeProgress] | None = Field(
        None, description="By name, with the primary outcome first; absent for a pharmacy"
    )
    corrected_covariates: Covariates = Field(description="`covariates` with every correction applied")
    deviations: list[Deviation]
    unblinded_at: datetime | None = Field(description="The first emergency unblinding")


class ParticipantQuery(Paging):
    site: Name | None = None
    code: Name | None = Field(None, description="The one participant with this code")
    search: Name | None = Field(None, description="Part of an id or a code")
    awaiting_outcome: bool | None = Field(None, description="Whether the primary outcome has no value")
    outcome_status: Literal[OutcomeStatus, "outstanding"] | None = Field(
        None, description="Those with an outcome in this status. `outstanding` is due or overdue"
    )
    outcome: Name | None = Field(None, description="Limits `outcome_status` to the outcome of this name")


def schedule_of(view: TrialView) -> OutcomeSchedule:
    return OutcomeSchedule(view.trial, now(), view.row.status == "locked")


def _assignment_fields(view: TrialView, row: ParticipantRow) -> dict[str, Any]:
    names = ["id", "sequence", "site", "covariates", "stratum", "randomized_at", "manual"]
    names += ["arm"] * view.visibility.arms + ["code"] * (row.code is not None)
    return {name: getattr(row, name) for name in names} | {"rehearsal": view.trial.rehearsal}


def show_assignment(view: TrialView, row: ParticipantRow, warnings: list[str]) -> Assignment:
    return Assignment(**_assignment_fields(view, row), warnings=warnings)


def _progress(schedule: OutcomeSchedule, row: ParticipantRow, outcome: OutcomeType) -> OutcomeProgress:
    secondary = schedule.secondary(outcome)
    return OutcomeProgress(
        status=schedule.status(row, outcome),
        due_at=due.due_at(outcome, row.randomized_at),
        recorded_at=row.recorded_at(secondary),
        retracted=row.value_of(secondary) is None and row.ever_had(secondary),
    )


def show_participant(view: TrialView, row: ParticipantRow) -> Participant:
    fields = _assignment_fields(view, row)
    if view.visibility.outcomes:
        fields |= {name: getattr(row, name) for name in ("outcome", "first_outcome", "outcome_recorded_at")}
        fields["secondary_outcomes"] = {one.key: row.value_of(one.name) for one in view.trial.outcomes[1:]}
        schedule = schedule_of(view)
        fields["outcome_status"] = {one.key: _progress(schedule, row, one) for one in view.trial.outcomes}
    return Participant(
        **fields,
        current_site=row.current_site,
        corrected_covariates=corrected_covariates(row),
        deviations=[
            Deviation(**visible_deviation(view.visibility, deviation)) for deviation in row.deviations
        ],
        unblinded_at=row.unblinded_at,
    )


def corrected_covariates(row: ParticipantRow) -> Covariates:
    covariates = dict(row.covariates)
    for deviation in row.deviations:
        covariates |= deviation.get("covariates", {})
    return covariates


def visible_deviation(visibility: Visibility, deviation: dict[str, Any]) -> dict[str, Any]:
    # A reason in a site's own words can tell of the outcome.
    hidden = ["arm"] * (not visibility.arms) + ["reason"] * (not visibility.outcomes)
    return {name: value for name, value in deviation.items() if name not in hidden}


def read_participant(
    service: Service, actor: Actor, trial_id: str, participant: str, arms: bool = True
) -> Participant:
    with service.disclosing(actor, Action.READ_PARTICIPANTS, trial_id) as change:
        if not arms:
            change.visibility = change.visibility.without_arms()
        row = change.participant(participant)
        change.log_read("participant", row)
    return show_participant(change, row)


def read_slip(service: Service, actor: Actor, trial_id: str, participant: str) -> Participant:
    """The assignment and its deviations, without the outcome."""
    with service.disclosing(actor, Action.READ_PARTICIPANTS, trial_id) as change:
        change.visibility = replace(change.visibility, outcomes=False)
        row = change.participant(participant)
        change.log_assignment_read(row)
    return show_participant(change, row)


def list_participants(
    service: Service, actor: Actor, trial_id: str, query: ParticipantQuery, arms: bool = True
) -> TrialPage[Participant]:
    with service.disclosing(actor, Action.READ_PARTICIPANTS, trial_id) as change:
        if not arms:
            change.visibility = change.visibility.without_arms()
        (after,) = query.numbers()
        rows = participants.page(change.connection, trial_id, _filter(change, query), after, query.limit + 1)
        rows, cursor = split(rows, query.limit, lambda row: row.sequence)
        _log_list(change, query, rows)
    items = [show_participant(change, row) for row in rows]
    return TrialPage(items=items, next=cursor, rehearsal=change.trial.rehearsal)


def _log_list(change: TrialChange, query: ParticipantQuery, shown: Sequence[ParticipantRow]) -> None:
    if len(shown) == 1:
        change.log_read("participant", shown[0])
    elif shown:
        change.log_read("participants", count=len(shown), sequences=_ranges(row.sequence for row in shown))
    elif query.code or query.search:
        change.log_read("look-up of a code" if query.code else "search", count=0)


def _ranges(numbers: Iterable[int]) -> str:
    """Rising numbers, written like "1-3, 7"."""
    groups = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in run] for _, run in groups)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _filter(view: TrialView, query: ParticipantQuery) -> ParticipantFilter:
    site = view.trial.site_choices.label("site", query.site) if query.site else view.visibility.site
    view.visibility.require_site(site)
    for name in ("awaiting_outcome", "outcome_status", "outcome"):
        if getattr(query, name) is not None and not view.visibility.outcomes:
            raise WrongRole(f"The {view.actor.role} role may not see outcomes; leave out {name}.")
    wanted = ParticipantFilter(
        site, query.code and read_code(query.code), query.search, query.awaiting_outcome
    )
    if query.outcome_status is None:
        if query.outcome is not None:
            raise InvalidInput("outcome", "needs `outcome_status` beside it")
        return wanted
    trial = view.trial
    named = trial.spec_of(trial.secondary_named("outcome", query.outcome)).outcome
    statuses = OUTSTANDING if query.outcome_status == "outstanding" else (query.outcome_status,)
    condition = schedule_of(view).any_of([named] if query.outcome else trial.outcomes, statuses)
    return replace(wanted, outcome_status=condition)


def count_outstanding(service: Service, actor: Actor, trial_id: str) -> tuple[int, int]:
    """The outcomes that are due and those that are overdue, at the reader's sites."""
    with service.reading(actor, Action.RECORD, trial_id) as view:
        found = list(due.counts(view.connection, schedule_of(view), view.visibility.site))
    return sum(one.due for one in found), sum(one.overdue for one in found)


def export_view(service: Service, actor: Actor, trial_id: str) -> TrialView:
    """What decides an export's columns. No participant is read, so nothing is logged."""
    with service.reading(actor, Action.READ_PARTICIPANTS, trial_id) as view:
        return view


def all_participants(
    service: Service, actor: Actor, trial_id: str
) -> tuple[TrialView, Iterator[Participant]]:
    """Those enrolled when it is called. They are read in pages, so a slow reader holds no connection."""
    with service.disclosing(actor, Action.READ_PARTICIPANTS, trial_id) as change:
        wanted = ParticipantFilter(change.visibility.site)
        count = participants.count(change.connection, trial_id, wanted, change.row.enrolled)
        change.log_read("export", count=count)

    def stream() -> Iterator[Participant]:
        after = 0
        while after < change.row.enrolled:
            with service.database.transaction() as connection:
                rows = participants.page(connection, trial_id, wanted, after, participants.PAGE)
            yield from (show_participant(change, row) for row in rows if row.sequence <= change.row.enrolled)
            after = rows[-1].sequence if rows else change.row.enrolled

    return change, stream()
