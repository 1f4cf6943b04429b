"""When each outcome of a participant falls due. The rule is written for one row and as SQL, side by side."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from sqlalchemy import ColumnElement, Connection, case, cast, false, func, or_, select, true
from sqlalchemy.dialects.postgresql import JSONB

from app.outcomes.base import OutcomeType
from app.protocol.trial import Trial
from app.store.participants import ParticipantRow
from app.store.tables import current_site, participants

OutcomeStatus = Literal["not_yet_due", "due", "overdue", "recorded", "not_expected"]
OUTSTANDING: tuple[OutcomeStatus, ...] = ("due", "overdue")
GRACE = timedelta(days=7)  # from due to overdue
_NOT_CHASED = ("withdrawn", "duplicate")
_column = participants.c


def due_at(outcome: OutcomeType, randomized_at: datetime) -> datetime | None:
    return None if outcome.due_after_days is None else randomized_at + timedelta(days=outcome.due_after_days)


def _follow_up_owed(outcome: OutcomeType) -> float:
    """In the outcome's unit. Months and years are not whole days, so they may fall short by half a day."""
    days = outcome.due_after_days or 0
    return (days - 0.5 if outcome.days_per_unit > 1 else days) / outcome.days_per_unit


@dataclass(frozen=True)
class OutcomeSchedule:
    """A trial's outcomes as they stand at one moment."""

    trial: Trial
    at: datetime
    locked: bool = False

    def secondary(self, outcome: OutcomeType) -> str | None:
        return None if outcome.key == self.trial.outcome.key else outcome.name

    def status(self, row: ParticipantRow, outcome: OutcomeType) -> OutcomeStatus:
        value = row.value_of(self.secondary(outcome))
        short = isinstance(value, dict) and not value["event"] and value["time"] < _follow_up_owed(outcome)
        if value is not None and not short:
            return "recorded"
        if self.locked or any(deviation["kind"] in _NOT_CHASED for deviation in row.deviations):
            return "not_expected"
        if (due := due_at(outcome, row.randomized_at)) is None:
            return "due"
        return "overdue" if self.at > due + GRACE else "due" if self.at >= due else "not_yet_due"

    def status_column(self, outcome: OutcomeType) -> ColumnElement[str]:
        """`status`, in SQL."""
        recorded = self.has_value(outcome)
        if outcome.grows and outcome.due_after_days:
            name = self.secondary(outcome)
            value = _column.outcome if name is None else _column.secondary_outcomes[name]["value"]
            recorded = value["event"].as_boolean() | (value["time"].as_float() >= _follow_up_owed(outcome))
        left = or_(*(cast(_column.deviations, JSONB).contains([{"kind": kind}]) for kind in _NOT_CHASED))
        settled = (recorded, "recorded"), (true() if self.locked else left, "not_expected")
        if outcome.due_after_days is None:
            return case(*settled, else_="due")
        latest = self.at - timedelta(days=outcome.due_after_days)
        return case(
            *settled,
            (_column.randomized_at < latest - GRACE, "overdue"),
            (_column.randomized_at <= latest, "due"),
            else_="not_yet_due",
        )

    def has_value(self, outcome: OutcomeType) -> ColumnElement[bool]:
        if (name := self.secondary(outcome)) is None:
            return _column.outcome.is_not(None)
        found: ColumnElement[bool] = _column.secondary_outcomes[name]["value"].as_string().is_not(None)
        return found

    def any_of(
        self, outcomes: Sequence[OutcomeType], statuses: Collection[OutcomeStatus]
    ) -> ColumnElement[bool]:
        """For participants who have one of these outcomes in one of these statuses."""
        return or_(false(), *(self.status_column(outcome).in_(statuses) for outcome in outcomes))


class OverdueOutcome(NamedTuple):
    participant: str
    site: str | None
    outcome: OutcomeType
    due_at: datetime


def overdue(
    connection: Connection, schedule: OutcomeSchedule, since: datetime | None = None, site: str | None = None
) -> Iterator[OverdueOutcome]:
    """By outcome, and the oldest first. It holds no outcome's value and no arm.

    With `since`, only those that became overdue from then on, which is a range of `randomized_at`.
    """
    for outcome in schedule.trial.outcomes:
        if outcome.due_after_days is None:
            continue
        wait, randomized_at = timedelta(days=outcome.due_after_days), _column.randomized_at
        query = select(_column.id, current_site.label("site"), randomized_at).where(
            _column.trial == schedule.trial.id,
            randomized_at < schedule.at - wait - GRACE,
            true() if since is None else randomized_at >= since - wait - GRACE,
            true() if site is None else current_site == site,
            schedule.status_column(outcome) == "overdue",
        )
        for row in connection.execute(query.order_by(randomized_at)):
            yield OverdueOutcome(row.id, row.site, outcome, row.randomized_at + wait)


class DueCount(NamedTuple):
    site: str | None
    outcome: OutcomeType
    with_value: int
    due: int
    overdue: int


def counts(connection: Connection, schedule: OutcomeSchedule, site: str | None = None) -> Iterator[DueCount]:
    """For each outcome at each site that has a participant."""
    for outcome in schedule.trial.outcomes:
        status = schedule.status_column(outcome)
        query = select(
            current_site,
            func.count().filter(schedule.has_value(outcome)),
            *(func.count().filter(status == name) for name in OUTSTANDING),
        ).where(_column.trial == schedule.trial.id, true() if site is None else current_site == site)
        for found, *numbers in connection.execute(query.group_by(current_site)):
            yield DueCount(found, outcome, *numbers)
