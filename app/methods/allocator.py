"""Runs a method over a batch of trials. The live service, replay and simulation all go through here."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.common.arrays import Flags, Floats, Ints
from app.methods.base import Method, State, normalized
from app.spec.patients import Patients


@dataclass(frozen=True)
class Allocator:
    method: Method  # bound to its trial
    state: State

    @classmethod
    def start(cls, method: Method, batch: int = 1) -> Self:
        spec = method.spec
        tally = spec.outcome.tally.empty((len(spec.arms), spec.stratum_count, batch))
        return cls(method, State(tally, method.start(batch)))

    @property
    def stratified(self) -> bool:
        """Whether the strata may have different allocations, so that pooling them would confound."""
        return self.method.uses_outcomes or self.state.open is not None

    def probabilities(self, patients: Patients) -> Floats:
        """(arms, n): each patient's chance of each arm."""
        weights = self.method.weights(self.state, patients)
        probabilities = normalized(weights, self.method.spec.shares, self.state.open_for(patients))
        return self.method.guarded(self.state, patients, probabilities)

    def assign(self, patients: Patients, arm: Ints, spare: Floats | None = None) -> Floats | None:
        """Counts an assignment, and returns the memo for `observe`. A manual one has no spare draw."""
        if spare is None and self.method.uses_spare_draw:
            spare = np.zeros(len(patients))
        memo = self.method.assigned(self.state, patients, arm, spare)
        self.state.tally.count_assignment(patients.arm_cell(self.state.tally.assigned, arm))
        return memo

    def observe(self, patients: Patients, arm: Ints, value: Floats, memo: Floats | None = None) -> None:
        """Counts an outcome: 1 for a success and 0 for a failure, or the measured value."""
        self.method.observed(self.state, patients, arm, value, memo)
        self.state.tally.count_outcome(patients.arm_cell(self.state.tally.assigned, arm), value)

    def close(self, closing: Flags) -> None:
        """Closes for good the cells marked in an array that broadcasts to (arms, strata, batch)."""
        if self.state.open is None:
            self.state.open = np.ones(self.state.tally.assigned.shape, dtype=bool)
        closing = closing & self.state.open
        self.state.open &= ~closing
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
