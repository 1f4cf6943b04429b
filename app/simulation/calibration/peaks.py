"""Null trials that are never stopped. Up to a first crossing, a stopped trial would have run the same."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from app.common.arrays import Flags, Floats, Ints
from app.inference.monitoring.statistic import benefit_z
from app.methods.allocator import Allocator
from app.methods.base import Method
from app.simulation.arrivals import arrivals_for
from app.simulation.engine import Run
from app.simulation.looks import Schedule, Watcher, extremeness
from app.simulation.population import Population
from app.simulation.sizing import cohort_steps
from app.simulation.source import PatientSource
from app.simulation.streams import Part


@dataclass(frozen=True)
class NullPart(Part):
    null: int  # its position among the null hypotheses


@dataclass(frozen=True)
class Peaks:
    """Enough of some trials to say, for any level, which of them make a false finding."""

    z: Floats  # (looks, trials): the most extreme comparison, or -inf
    outcomes: Ints  # (trials,) at the final look
    null: Ints  # (trials,)

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(
            *(np.concatenate(arrays, -1) for arrays in zip(*(vars(p).values() for p in several), strict=True))
        )

    def crossing(self, schedule: Schedule) -> "Peaks":
        """The trials that cross a boundary of this schedule. No other can cross at a lower level."""
        crossed: Flags = np.asarray((self.z[:-1] >= schedule.planned.critical_values[:-1, None]).any(0))
        # No final bound lies under that of a single test, so most trials need none worked out.
        close = ~crossed & (self.z[-1] >= _single_critical_value(schedule) - 0.01)
        crossed[close] = self.z[-1, close] >= schedule.final_critical_values(self.outcomes[close])
        return Peaks(self.z[:, crossed], self.outcomes[crossed], self.null[crossed])


def _single_critical_value(schedule: Schedule) -> float:
    from scipy.special import ndtri

    return float(-ndtri(schedule.plan.level(schedule.spec) / schedule.plan.sided))


class _PeakWatcher(Watcher):
    def __init__(self, schedule: Schedule, allocator: Allocator) -> None:
        super().__init__(schedule, allocator.state.batch)
        self.allocator, self.z = allocator, np.full((len(schedule.fractions), allocator.state.batch), -np.inf)

    def look(self, trials: Ints, looks: Ints) -> None:
        plan, tally = self.schedule.plan, self.allocator.state.tally.of_trials(trials)
        z = benefit_z(self.schedule.spec, plan, tally, self.allocator.stratified)
        self.z[looks, trials] = extremeness(z, plan.sided).max((0, 1))


@dataclass(frozen=True)
class NullStudy:
    method: Method
    schedule: Schedule  # at the full alpha
    populations: list[Population]

    def false_findings(self, part: Part, tick: Callable[[int], None]) -> Peaks:
        assert isinstance(part, NullPart)
        population, allocator = self.populations[part.null], Allocator.start(self.method, part.trials)
        watcher, arrivals = _PeakWatcher(self.schedule, allocator), arrivals_for(population, part.trials)
        run = Run(allocator, population.scenario.seed, part, arrivals, [], tick, watcher)
        for cohort in PatientSource(population, part).cohorts(cohort_steps(self.method, part.trials)):
            run.enroll(cohort)
        watcher.look(run.trials, np.full(part.trials, -1))
        return Peaks(watcher.z, watcher.outcomes, np.full(part.trials, part.null)).crossing(self.schedule)
