"""Runs a method over a batch of trials. The live service, replay and simulation all go through here."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from app.analysis.data import Groups, PatientData, TrialData
from app.common.arrays import Flags, Floats, Ints
from app.methods.base import Method, State, normalized
from app.spec.patients import Patients
from app.spec.trial import TrialSpec


@dataclass(frozen=True)
class Allocator:
    method: Method  # bound to its trial
    state: State

    @classmethod
    def start(cls, method: Method, batch: int = 1) -> Self:
        spec = method.spec
        tally = spec.outcome.tally.empty((len(spec.arms), spec.stratum_count, batch))
        groups = Groups.first(spec, tally.mapped(np.copy)) if spec.group_count > spec.stratum_count else None
        return cls(method, State(tally, method.start(batch), groups=groups))

    def data(self, patients: PatientData | None = None, spec: TrialSpec | None = None) -> TrialData:
        """For the analysis of the outcome in `spec`, by default the method's own.

        It needs `patients` for a regression, and for an outcome that the method is not told of.
        """
        method, state = self.method, self.state
        data = TrialData(
            method.spec, state.tally, method.uses_outcomes, method.adjusted_for, state.groups, patients
        )
        spec = spec or method.spec
        if spec is method.spec and not spec.outcome.grows:
            return data
        assert patients is not None
        return replace(data, spec=spec, adjust=method.adjustment(spec)).with_patients(patients)

    def of_trials(self, columns: slice | Ints) -> "Allocator":
        """Enough of some trials for `data`."""
        groups = self.state.groups and self.state.groups.of_trials(columns)
        return Allocator(self.method, State(self.state.tally.of_trials(columns), {}, groups=groups))

    def needs_patients(self, spec: TrialSpec) -> bool:
        return spec is not self.method.spec or spec.outcome.needs_patients or bool(self.method.adjusted_for)

    def period_of(self, position: Ints | int, trials: slice | Ints = slice(None)) -> Ints:
        """Of the patients who were enrolled after so many others."""
        groups = self.state.groups
        return np.zeros(1, dtype=np.intp) if groups is None else groups.period_of(position, trials)

    def probabilities(self, patients: Patients) -> Floats:
        """(arms, n): each patient's chance of each arm."""
        weights = self.method.weights(self.state, patients)
        probabilities = normalized(weights, self.method.spec.shares, self.state.open_for(patients))
        return self.method.guarded(self.state, patients, probabilities)

    def assign(
        self, patients: Patients, arm: Ints, spare: Floats | None = None, period: int | None = None
    ) -> Floats | None:
        """Counts an assignment, and returns the memo for `observe`.

        A manual one has no spare draw, and may belong to an earlier `period`.
        """
        if spare is None and self.method.uses_spare_draw:
            spare = np.zeros(len(patients))
        memo = self.method.assigned(self.state, patients, arm, spare)
        self.state.tally.count_assignment(patients.arm_cell(self.state.tally.assigned, arm))
        if groups := self.state.groups:
            cell = groups.cell(self.method.spec, patients, arm, period)
            groups.tally.count_assignment(cell)
        return memo

    def observe(
        self,
        patients: Patients,
        arm: Ints,
        value: Floats,
        memo: Floats | None = None,
        period: Ints | int | None = None,
    ) -> None:
        """Counts an outcome: 1 for a success and 0 for a failure, or the measured value.

        `period` is that of the enrollment, by default the present one.
        """
        self.method.observed(self.state, patients, arm, value, memo)
        self.state.tally.count_outcome(patients.arm_cell(self.state.tally.assigned, arm), value)
        if groups := self.state.groups:
            cell = groups.cell(self.method.spec, patients, arm, period)
            groups.tally.count_outcome(cell, value)

    def close(self, closing: Flags) -> None:
        """Closes for good the cells marked in an array that broadcasts to (arms, strata, batch)."""
        if self.state.open is None:
            self.state.open = np.ones(self.state.tally.assigned.shape, dtype=bool)
            self.state.groups = self.state.groups or Groups.first(
                self.method.spec, self.state.tally.mapped(np.copy)
            )
        closing = closing & self.state.open
        self.state.open &= ~closing
        if self.state.groups:
            self.state.groups.close(closing)
        self.method.closed(self.state, closing)


def choose(probabilities: Floats, draw: Floats) -> Ints:
    """The first arm whose cumulative probability exceeds the draw. Never an arm with probability 0."""
    arm = np.zeros(draw.shape, dtype=np.intp)
    cumulative = np.zeros(draw.shape)
    for row in probabilities[:-1]:
        cumulative += row
        arm += draw >= cumulative
    if not probabilities[-1].all():
        # Rounding can leave the sum a hair under the draw: step back to an arm that is possible.
        for last in range(len(probabilities) - 1, 0, -1):
            arm -= (arm == last) & (probabilities[last] == 0)
    return arm
