"""When simulated trials are looked at, and the boundaries that each look has."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from app.common.arrays import Floats, Ints
from app.inference.monitoring.boundaries import Boundaries, boundaries
from app.spec.monitoring import Monitoring
from app.spec.patients import Patients
from app.spec.trial import TrialSpec

# What a trial without a plan is judged by.
SINGLE_TEST = Monitoring(looks=[1.0], min_outcomes=0)


@dataclass(frozen=True)
class Schedule:
    """A trial is looked at with the outcome that reaches a planned fraction, and when its last is in."""

    spec: TrialSpec
    plan: Monitoring

    @cached_property
    def interim(self) -> list[int]:
        """The outcomes at each look but the final one. Fractions reached by the same outcome are one look."""
        size = self.spec.sample_size
        return sorted({max(ceil(fraction * size - 1e-9), 1) for fraction in self.plan.looks} - {size})

    @property
    def fractions(self) -> list[float]:
        return [*(count / self.spec.sample_size for count in self.interim), 1.0]

    def at(self, nominal_alpha: float) -> "Schedule":
        return Schedule(self.spec, self.plan.model_copy(update={"nominal_alpha": nominal_alpha}))

    def bounds(self, outcomes: int) -> Boundaries:
        """For a trial that ends with so many outcomes. One that falls short misses the looks it never reaches."""
        counts = [*(count for count in self.interim if count <= outcomes), outcomes]
        fractions = [count / self.spec.sample_size for count in counts]
        return boundaries(self.plan, self.plan.level(self.spec), fractions, True)

    @cached_property
    def planned(self) -> Boundaries:
        return self.bounds(self.spec.sample_size)

    def final_critical_values(self, outcomes: Ints) -> Floats:
        distinct, positions = np.unique(outcomes, return_inverse=True)
        return np.array([self.bounds(count).critical_values[-1] for count in distinct.tolist()])[positions]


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


def extremeness(z: Floats, sided: int) -> Floats:
    """From `benefit_z`. A statistic that does not exist is the least extreme."""
    return np.where(np.isnan(z), -np.inf, np.abs(z) if sided == 2 else z)
