"""A simulated safety board, which does all that the plan advises."""

import numpy as np

from app.common.arrays import Flags, Floats, Ints
from app.inference.monitoring.boundaries import CONTINUE, EFFICACY, FUTILITY, HARM, decide
from app.inference.monitoring.statistic import benefit_z
from app.methods.allocator import Allocator
from app.simulation.looks import Schedule, Watcher


class Board(Watcher):
    """A comparison's first crossing settles it and closes its arm. The control stays for the other arms."""

    def __init__(self, schedule: Schedule, allocator: Allocator) -> None:
        super().__init__(schedule, allocator.state.batch)
        self.allocator, self.spec, self.plan = allocator, schedule.spec, schedule.plan
        scopes = self.spec.stratum_count if self.plan.scope == "strata" else 1
        shape = (len(self.spec.arms) - 1, scopes, allocator.state.batch)
        self.decisions = np.full(shape, CONTINUE)
        self.decided_at = np.zeros(shape, np.intp)  # the look's position in the schedule
        self.stratified = np.full(allocator.state.batch, allocator.method.uses_outcomes)
        self.enrolling: Flags | None = None  # (strata, trials), or None until an arm closes

    @property
    def rejected(self) -> Flags:
        """(arms but the control, strata or 1, trials)"""
        return np.isin(self.decisions, (EFFICACY, HARM))

    def look(self, trials: Ints, looks: Ints) -> None:
        bounds = self.schedule.planned
        critical, futility = bounds.critical_values[looks], bounds.futility_bounds[looks]
        if (crossed := self._decide(trials, looks, critical, futility, final=False)).any():
            self._close(trials, crossed)

    def final_look(self) -> None:
        if len(trials := np.flatnonzero((self.decisions == CONTINUE).any((0, 1)))):
            critical = self.schedule.final_critical_values(self.outcomes[trials])
            self._decide(trials, len(self.schedule.interim), critical, -np.inf, final=True)

    def _decide(
        self, trials: Ints, looks: Ints | int, critical: Floats, futility: Floats | float, final: bool
    ) -> Flags:
        """Marks the comparisons of these trials that cross for the first time."""
        tally = self.allocator.state.tally.of_trials(trials)
        z = benefit_z(self.spec, self.plan, tally, self.stratified[trials])[1:]
        found = decide(z, critical, futility, sided=self.plan.sided, final=final)
        undecided = self.decisions[..., trials] == CONTINUE
        self.decisions[..., trials] = np.where(undecided, found, self.decisions[..., trials])
        self.decided_at[..., trials] = np.where(undecided, looks, self.decided_at[..., trials])
        return np.asarray(undecided & np.isin(found, (EFFICACY, HARM, FUTILITY)))

    def _close(self, trials: Ints, crossed: Flags) -> None:
        closing = np.zeros(self.allocator.state.tally.assigned.shape, dtype=bool)
        closing[1:, :, trials] = crossed
        self.allocator.close(closing)
        assert self.allocator.state.open is not None
        self.enrolling = self.allocator.state.open.sum(0) >= 2
        self.stratified[trials] |= crossed.any((0, 1))
