"""Outcomes on their way from enrollment to the method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.simulation.population import Population
from app.simulation.source import Cohort
from app.spec.patients import Patients

_FREE = np.iinfo(np.intp).max


class Outcomes(NamedTuple):
    """The arguments of `Allocator.observe`: at most one outcome per trial."""

    patients: Patients
    arm: Ints
    value: Floats
    memo: Floats | None


class Arrivals:
    """Without delay, an outcome arrives before the next patient or never."""

    def expect(self, cohort: Cohort) -> None:
        self.cohort = cohort

    def after(self, row: int, enrolled: Outcomes | None) -> Iterator[Outcomes]:
        """Takes the outcomes of a step's patients, if any, and gives those that arrive before the next step."""
        if enrolled is None:
            return
        if self.cohort.reported is None:
            yield enrolled
        elif len(kept := np.flatnonzero(self.cohort.reported[row, enrolled.patients.columns])):
            patients, arm, value, memo = enrolled
            yield Outcomes(
                patients.only(kept), arm[kept], value[kept], None if memo is None else memo[..., kept]
            )


class DelayedArrivals(Arrivals):
    """Pending outcomes wait in reused slots, so memory follows the delay and not the sample size."""

    def __init__(self, trials: int) -> None:
        self.trials = trials
        self.due = np.empty(0, dtype=np.intp)
        self.held: dict[str, Array] = {}  # each (..., slots)

    def expect(self, cohort: Cohort) -> None:
        assert cohort.due is not None
        self.cohort, self.slots = cohort, self._free_slots(cohort.due.size).reshape(cohort.due.shape)
        reported = True if cohort.reported is None else cohort.reported
        self.due[self.slots] = np.where(reported, cohort.due, _FREE)
        step, trial = np.meshgrid(cohort.steps, np.arange(self.trials), indexing="ij")
        self._hold(self.slots, step=step, trial=trial, stratum=cohort.stratum)
        self._hold(self.slots, levels=cohort.levels, values=cohort.values)
        self._schedule(cohort.steps)

    def after(self, row: int, enrolled: Outcomes | None) -> Iterator[Outcomes]:
        if enrolled is not None:
            slots = self.slots[row, enrolled.patients.columns]
            self._hold(slots, arm=enrolled.arm, value=enrolled.value)
            if enrolled.memo is not None:
                self._hold(slots, memo=enrolled.memo)
        for turn in range(self.first_turns[row], self.first_turns[row + 1]):
            slots = self.queue[self.turn_starts[turn] : self.turn_starts[turn + 1]]
            held = {name: array.take(slots, axis=-1) for name, array in self.held.items()}
            patients = Patients(self.trials, held["trial"], held["stratum"], held["levels"], held["values"])
            yield Outcomes(patients, held["arm"], held["value"], held.get("memo"))

    def _free_slots(self, count: int) -> Ints:
        free = np.flatnonzero(self.due == _FREE)
        if len(free) >= count:
            return free[:count]
        more = count - len(free) + len(self.due) // 4
        self.due = np.pad(self.due, (0, more), constant_values=_FREE)
        for name, array in self.held.items():
            self.held[name] = np.pad(array, [*[(0, 0)] * (array.ndim - 1), (0, more)])
        return self._free_slots(count)

    def _hold(self, slots: Ints, **arrays: Array) -> None:
        for name, array in arrays.items():
            if name not in self.held:
                self.held[name] = np.empty((*array.shape[: -slots.ndim], len(self.due)), array.dtype)
            self.held[name][..., slots] = array

    def _schedule(self, steps: range) -> None:
        """Outcomes that reach one trial at the same step take turns, the earliest enrolled first."""
        slots = np.flatnonzero(self.due < steps.stop)
        place = (self.due[slots] - steps.start) * self.trials + self.held["trial"][slots]
        self.due[slots] = _FREE
        order = np.argsort(place * steps.stop + self.held["step"][slots])
        slots, place = slots[order], place[order]
        position = np.arange(len(slots))
        rank = position - np.maximum.accumulate(position * (np.diff(place, prepend=-1) > 0))
        turn = place // self.trials * steps.stop + rank
        order = np.argsort(turn * self.trials + place % self.trials)
        self.queue, turn = slots[order], turn[order]
        starts = np.flatnonzero(np.diff(turn, prepend=-1))
        self.turn_starts = np.append(starts, len(turn))
        self.first_turns = np.searchsorted(turn[starts], np.arange(len(steps) + 1) * steps.stop)


def arrivals_for(population: Population, trials: int) -> Arrivals:
    return DelayedArrivals(trials) if population.mean_delay else Arrivals()
