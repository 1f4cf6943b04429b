"""When simulated trials are looked at, each look's boundaries, and a board that follows the plan."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from app.analysis.monitoring.boundaries import (
    CONTINUE,
    EFFICACY,
    FUTILITY,
    HARM,
    Boundaries,
    boundaries,
    decide,
)
from app.analysis.monitoring.statistic import Contrasts
from app.common.arrays import Flags, Floats, Ints
from app.simulation.patient_log import PatientLog
from app.spec.monitoring import Monitoring
from app.spec.patients import Patients
from app.spec.trial import TrialSpec

# What a trial without a plan is judged by.
SINGLE_TEST = Monitoring(looks=[1.0], min_outcomes=0)


@dataclass(frozen=True)
class Schedule:
    """A trial is looked at with the outcome that reaches a planned fraction, and when its last is in.

    For a time to event, only events count as outcomes here.
    """

    spec: TrialSpec
    plan: Monitoring

    @cached_property
    def interim(self) -> list[int]:
        """The outcomes at each look but the final one. Fractions reached by the same outcome are one look."""
        size = self.spec.planned_information
        return sorted({max(ceil(fraction * size - 1e-9), 1) for fraction in self.plan.looks} - {size})

    @property
    def fractions(self) -> list[float]:
        return [*(count / self.spec.planned_information for count in self.interim), 1.0]

    def at(self, nominal_alpha: float) -> "Schedule":
        return Schedule(self.spec, self.plan.model_copy(update={"nominal_alpha": nominal_alpha}))

    def bounds(self, outcomes: int) -> Boundaries:
        """For a trial that ends with so many outcomes. One that falls short misses the looks it never reaches."""
        counts = [*(count for count in self.interim if count <= outcomes), outcomes]
        fractions = [count / self.spec.planned_information for count in counts]
        return boundaries(self.plan, self.plan.level(self.spec), fractions, True)

    @cached_property
    def planned(self) -> Boundaries:
        return self.bounds(self.spec.planned_information)

    def final_bounds(self, outcomes: Ints) -> Floats:
        """(2, trials): the critical value and the harm bound of each trial's final look."""
        distinct, positions = np.unique(outcomes, return_inverse=True)
        found = [
            (bounds.critical_values[-1], bounds.harm_bounds[-1])
            for bounds in map(self.bounds, distinct.tolist())
        ]
        return np.reshape(found, (-1, 2))[positions].T


class Watcher:
    """Counts each trial's outcomes, and calls `look` for the trials that have just reached an interim look."""

    def __init__(self, schedule: Schedule, trials: int) -> None:
        self.schedule, self.thresholds = schedule, np.array([*schedule.interim, -1])
        self.outcomes, self.taken = np.zeros((2, trials), np.intp)

    def observed(self, patients: Patients) -> None:
        columns = patients.columns
        self.outcomes[columns] += 1
        if len(due := patients.trial[self.outcomes[columns] == self.thresholds[self.taken[columns]]]):
            self.look(due, self.taken[due])
            self.taken[due] += 1

    def look(self, trials: Ints, looks: Ints) -> None:
        """`looks` is each trial's position in the schedule."""
        raise NotImplementedError

    def final_look(self, trials: Ints) -> None:
        raise NotImplementedError

    @property
    def unsettled(self) -> Flags:
        """(trials,): those in which a look can still decide something."""
        return np.ones(len(self.taken), dtype=bool)


def extremeness(z: Floats, sided: int) -> Floats:
    """From `benefit_z`. A statistic that does not exist is the least extreme."""
    return np.where(np.isnan(z), -np.inf, np.abs(z) if sided == 2 else z)


class Board(Watcher):
    """A comparison's first crossing settles it and closes its arm. The control stays for the other arms."""

    def __init__(self, schedule: Schedule, log: PatientLog) -> None:
        self.log, allocator = log, log.allocator
        super().__init__(schedule, allocator.state.batch)
        self.allocator, self.spec, self.plan = allocator, schedule.spec, schedule.plan
        scopes = self.spec.stratum_count if self.plan.scope == "strata" else 1
        shape = (len(self.spec.arms) - 1, scopes, allocator.state.batch)
        self.decisions = np.full(shape, CONTINUE)
        self.decided_at = np.zeros(shape, np.intp)  # the look's position in the schedule
        self.z = np.full(shape, np.nan)  # at that look: positive favours the arm, without any margin
        self._ended = np.zeros(allocator.state.batch, dtype=bool)
        self.enrolling: Flags | None = None  # (strata, trials), or None until an arm closes

    @property
    def rejected(self) -> Flags:
        """(arms but the control, strata or 1, trials). A one-sided plan's harm boundary is advice, not a test."""
        return np.isin(self.decisions, (EFFICACY, HARM)[: self.plan.sided])

    def look(self, trials: Ints, looks: Ints) -> None:
        bounds = self.schedule.planned
        limits = bounds.critical_values[looks], bounds.futility_bounds[looks], bounds.harm_bounds[looks]
        if (crossed := self._decide(trials, looks, *limits, final=False)).any():
            self._close(trials, crossed)

    @property
    def unsettled(self) -> Flags:
        return np.asarray((self.decisions == CONTINUE).any((0, 1)) & ~self._ended)

    def final_look(self, trials: Ints) -> None:
        """It settles every comparison. Where events time the looks, it can come before the last patient."""
        if len(trials):
            critical, harm = self.schedule.final_bounds(self.outcomes[trials])
            self._decide(trials, len(self.schedule.interim), critical, -np.inf, harm, final=True)
            if self.enrolling is None:
                self.enrolling = np.ones(self.allocator.state.tally.assigned.shape[1:], dtype=bool)
            self.enrolling[:, trials], self._ended[trials] = False, True

    def _decide(
        self,
        trials: Ints,
        looks: Ints | int,
        critical: Floats,
        futility: Floats | float,
        harm: Floats,
        final: bool,
    ) -> Flags:
        """Marks the comparisons of these trials that cross for the first time."""
        tested = Contrasts(self.log.data_of(trials), self.plan, estimated=False)
        found = decide(
            tested.benefit_z,
            critical,
            futility,
            sided=self.plan.sided,
            final=final,
            z_without_margin=tested.harm_z,
            harm_bound=harm,
        )
        undecided = self.decisions[..., trials] == CONTINUE
        self.decisions[..., trials] = np.where(undecided, found, self.decisions[..., trials])
        self.decided_at[..., trials] = np.where(undecided, looks, self.decided_at[..., trials])
        self.z[..., trials] = np.where(undecided, tested.harm_z, self.z[..., trials])
        return np.asarray(undecided & np.isin(found, (EFFICACY, HARM, FUTILITY)))

    def _close(self, trials: Ints, crossed: Flags) -> None:
        closing = np.zeros(self.allocator.state.tally.assigned.shape, dtype=bool)
        closing[1:, :, trials] = crossed
        self.allocator.close(closing)
        assert self.allocator.state.open is not None
        self.enrolling = (self.allocator.state.open.sum(0) >= 2) & ~self._ended
