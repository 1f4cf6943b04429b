"""How enrollment is going, pooled over the arms, so that those who run the trial may see it."""

from dataclasses import dataclass
from datetime import date, timedelta
from math import ceil
from typing import NamedTuple

from app.accounts.permissions import Action, Actor
from app.common.times import now
from app.outcomes.base import OutcomeType
from app.store import accrual, due
from app.store.accrual import SiteCount
from app.trials.participants import schedule_of
from app.trials.service import Service

MAX_STEPS = 40


class Total(NamedTuple):
    """At the end of a day, in the trial's zone."""

    day: date
    enrolled: int
    outcomes: int


class OutcomeTotal(NamedTuple):
    """Follow-up counts as a value whether or not it ended with the event, so that events stay hidden."""

    outcome: OutcomeType
    with_value: int
    due: int
    overdue: int


@dataclass(frozen=True)
class Accrual:
    enrolled: int
    outcomes: int
    by_outcome: list[OutcomeTotal]
    sites: list[SiteCount]  # in the definition's order, with those that have enrolled no one
    totals: list[Total]  # from the day before the first participant


def read_accrual(service: Service, actor: Actor, trial_id: str) -> Accrual:
    with service.reading(actor, Action.MANAGE_TRIALS, trial_id) as view:
        zone = view.trial.zone()
        counts = {count.site: count for count in accrual.by_site(view.connection, trial_id)}
        enrolled = accrual.enrolled_by_day(view.connection, trial_id, zone)
        outcomes = accrual.outcomes_by_day(view.connection, trial_id, zone)
        owed = list(due.counts(view.connection, schedule_of(view)))
    for one in owed:
        site = counts.get(one.site, SiteCount(one.site))
        counts[one.site] = site._replace(due=site.due + one.due, overdue=site.overdue + one.overdue)
    until = view.row.status_changed_at if view.row.status in ("closed", "locked") else now()
    return Accrual(
        enrolled=sum(count.enrolled for count in counts.values()),
        outcomes=sum(count.outcomes for count in counts.values()),
        by_outcome=[_outcome_total(outcome, owed) for outcome in view.trial.outcomes],
        sites=[counts.get(site, SiteCount(site)) for site in view.trial.sites],
        totals=_totals(enrolled, outcomes, until.astimezone(zone).date()) if enrolled else [],
    )


def _outcome_total(outcome: OutcomeType, counts: list[due.DueCount]) -> OutcomeTotal:
    own = [one for one in counts if one.outcome is outcome]
    return OutcomeTotal(
        outcome,
        sum(one.with_value for one in own),
        sum(one.due for one in own),
        sum(one.overdue for one in own),
    )


def _totals(enrolled: dict[date, int], outcomes: dict[date, int], until: date) -> list[Total]:
    first, last = min(enrolled) - timedelta(days=1), max(until, *enrolled, *outcomes)
    span = (last - first).days
    days = [*(first + timedelta(days=step) for step in range(0, span, ceil(span / MAX_STEPS))), last]
    return [Total(day, _up_to(enrolled, day), _up_to(outcomes, day)) for day in days]


def _up_to(counts: dict[date, int], last: date) -> int:
    return sum(count for day, count in counts.items() if day <= last)
