"""The loop: trials run side by side through the live service's allocator, one patient each at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from app.common.arrays import Floats, Ints
from app.methods.allocator import Allocator, choose
from app.simulation.arrivals import Arrivals, Outcomes
from app.simulation.looks import Watcher
from app.simulation.source import Cohort
from app.simulation.streams import Part, Purpose, Stream

NO_ARM = -1  # in a trial that has stopped


@dataclass(frozen=True)
class Enrolled:
    """What happened to a cohort."""

    cohort: Cohort
    arm: Ints  # (steps, trials), or NO_ARM with a value of 0
    value: Floats  # (steps, trials), whether it is reported or not
    before: Floats  # (steps, arms, trials): the arms' patients in the stratum, before this one; inf if closed


class Recorder(Protocol):
    def record(self, enrolled: Enrolled) -> None: ...


class Run:
    """`tick` gets the current step, often, and may raise to stop the run."""

    def __init__(
        self,
        allocator: Allocator,
        seed: int,
        part: Part,
        arrivals: Arrivals,
        recorders: Sequence[Recorder],
        tick: Callable[[int], None],
        watcher: Watcher | None = None,
    ) -> None:
        self.allocator, self.watcher = allocator, watcher
        self.arrivals, self.recorders, self.tick = arrivals, recorders, tick
        self.trials = np.arange(part.trials)
        self.draws = Stream(seed, part, Purpose.DRAWS)
        self.spares = Stream(seed, part, Purpose.SPARE_DRAWS) if allocator.method.uses_spare_draw else None

    def enroll(self, cohort: Cohort) -> None:
        shape = cohort.stratum.shape
        enrolled = Enrolled(
            cohort, np.empty(shape, np.intp), np.empty(shape), np.empty(cohort.outcomes.shape)
        )
        draws = self.draws.uniform(len(cohort.steps))
        spares = None if self.spares is None else self.spares.uniform(len(cohort.steps))
        self.arrivals.expect(cohort)
        for row, step in enumerate(cohort.steps):
            self.tick(step)
            assigned = self._assign(enrolled, row, draws[row], None if spares is None else spares[row])
            for arrived in self.arrivals.after(row, assigned):
                self.allocator.observe(*arrived)
                if self.watcher is not None:
                    self.watcher.observed(arrived.patients)
                self.tick(step)
        for recorder in self.recorders:
            recorder.record(enrolled)

    def _assign(self, enrolled: Enrolled, row: int, draw: Floats, spare: Floats | None) -> Outcomes | None:
        patients = enrolled.cohort.patients(row, self.trials)
        enrolled.before[row] = patients.here(self.allocator.state.tally.assigned)
        if (open_arms := self.allocator.state.open_for(patients)) is not None:
            enrolled.before[row, ~open_arms] = np.inf
        if (running := enrolled.cohort.running) is not None:
            enrolled.arm[row], enrolled.value[row] = NO_ARM, 0
            if not running.any():
                return None
            patients, draw, spare = (
                patients.only(running),
                draw[running],
                None if spare is None else spare[running],
            )
        here = row, patients.columns
        enrolled.arm[here] = arm = choose(self.allocator.probabilities(patients), draw)
        enrolled.value[here] = enrolled.cohort.outcomes[row].take(arm * patients.batch + patients.trial)
        return Outcomes(patients, arm, enrolled.value[here], self.allocator.assign(patients, arm, spare))
