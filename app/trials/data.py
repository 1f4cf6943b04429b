"""A stored trial's data, as its analysis needs them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from app.accounts.permissions import Action, Actor
from app.analysis.data import PatientRows, TrialData
from app.analysis.monitoring.sensitivity import Conduct
from app.methods.allocator import Allocator
from app.protocol.timeline import Timeline
from app.store import participants
from app.trials.rebuild import replay_stored
from app.trials.service import Service, TrialView, find_trial


@contextmanager
def snapshot(service: Service, actor: Actor, action: Action, trial_id: str) -> Iterator[TrialView]:
    """The trial and its participants as they stood at one moment. Enrollment goes on meanwhile."""
    actor.require(action, trial_id)
    with service.database.snapshot() as connection:
        yield TrialView(service, connection, actor, find_trial(connection, trial_id))


@dataclass(frozen=True)
class Periods:
    """Says in which period each participant was enrolled."""

    view: TrialView
    allocator: Allocator

    @cached_property
    def _timeline(self) -> Timeline:
        return self.view.timeline()

    def of(self, sequence: int, manual: bool, at: datetime) -> int:
        """A manual assignment counts with the arms that were on offer when it was made."""
        if self.allocator.state.open is None:
            return 0
        period = int(self.allocator.period_of(sequence - 1)[0])
        return min(period, self._timeline.at_time(at).period - 1) if period and manual else period


def data_of(view: TrialView) -> TrialData:
    """Participants are read only for a regression."""
    return data_with_conduct(view)[0] if view.trial.method.adjusted_for else _allocator(view).data()


def data_with_conduct(view: TrialView) -> tuple[TrialData, Conduct]:
    allocator, trial = _allocator(view), view.trial
    rows, conduct = PatientRows(trial, trial.method.adjusted_for), []
    periods = Periods(view, allocator)
    for row in participants.for_analysis(view.connection, trial.id):
        period = periods.of(row.sequence, row.manual, row.randomized_at)
        rows.add(row.covariates, row.site, row.arm, period, row.outcome)
        conduct.append(_conduct(row.arm, row.deviations))
    flags = np.array(conduct, dtype=bool).reshape(-1, 2)
    return allocator.data(rows.arrays()), Conduct(flags[:, :1], flags[:, 1:])


def _conduct(arm: str, deviations: list[dict[str, Any]]) -> tuple[bool, bool]:
    """Whether the patient is left out of the per-protocol result, and whether they were withdrawn."""
    if not deviations:
        return False, False
    latest = {deviation["kind"]: deviation for deviation in deviations}
    # A report that names no arm says that the assigned one was not given.
    other_treatment = "treatment_received" in latest and latest["treatment_received"].get("arm") != arm
    return other_treatment or bool(
        latest.keys() & {"withdrawn", "ineligible", "duplicate"}
    ), "withdrawn" in latest


def _allocator(view: TrialView) -> Allocator:
    """Version 0.1.0 stored no tally by period, so where it closed an arm the log has to be replayed."""
    state = view.allocator.state
    if state.open is not None and state.groups is None:
        return replay_stored(view.connection, view.trial, view.row.events).allocator
    return view.allocator
