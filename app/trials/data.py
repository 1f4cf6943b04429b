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


def data_of(view: TrialView, secondary: str | None = None, as_treated: bool = False) -> TrialData:
    """Participants are read only where the stored tally is not enough."""
    if as_treated or view.allocator.needs_patients(view.trial.spec_of(secondary)):
        return data_with_conduct(view, secondary, as_treated)[0]
    return _allocator(view).data()


def data_with_conduct(
    view: TrialView, secondary: str | None = None, as_treated: bool = False
) -> tuple[TrialData, Conduct]:
    allocator, spec = _allocator(view), view.trial.spec_of(secondary)
    rows, conduct = PatientRows(spec, view.trial.method.adjustment(spec)), []
    periods = Periods(view, allocator)
    for row in participants.for_analysis(view.connection, view.trial.id, secondary is not None):
        value = row.outcome if secondary is None else row.secondary_outcomes.get(secondary, {}).get("value")
        arm = _received(row.arm, row.deviations) if as_treated else row.arm
        rows.add(
            row.covariates, row.site, arm, periods.of(row.sequence, row.manual, row.randomized_at), value
        )
        conduct.append(_conduct(row.arm, row.deviations))
    flags, patients = np.array(conduct, dtype=bool).reshape(-1, 2), rows.arrays()
    data = allocator.data(patients, spec)
    return data.with_patients(patients) if as_treated else data, Conduct(flags[:, :1], flags[:, 1:])


def _received(arm: str, deviations: list[dict[str, Any]]) -> str | None:
    """By the latest report of another treatment. One that names no arm says that none of the trial's was given."""
    reports = [deviation.get("arm") for deviation in deviations if deviation["kind"] == "treatment_received"]
    return reports[-1] if reports else arm


def _conduct(arm: str, deviations: list[dict[str, Any]]) -> tuple[bool, bool]:
    """Whether the patient is left out of the per-protocol result, and whether they were withdrawn."""
    if not deviations:
        return False, False
    kinds = {deviation["kind"] for deviation in deviations}
    left_out = _received(arm, deviations) != arm or bool(kinds & {"withdrawn", "ineligible", "duplicate"})
    return left_out, "withdrawn" in kinds


def _allocator(view: TrialView) -> Allocator:
    """Version 0.1.0 stored no tally by period, so where it closed an arm the log has to be replayed."""
    state = view.allocator.state
    if state.open is not None and state.groups is None:
        return replay_stored(view.connection, view.trial, view.row.events).allocator
    return view.allocator
