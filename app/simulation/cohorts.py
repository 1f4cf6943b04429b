"""Made-up patients, the outcome each would have on every arm, and when it reaches the method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from app.common.arrays import Array, Flags, Floats, Ints
from app.methods.allocator import choose
from app.outcomes.base import RandomNumbers
from app.simulation.population import Population, Predictor
from app.simulation.scenario import GeometricDelay, RandomRates
from app.simulation.streams import Correlated, Part, Purpose, Remembered, Stream
from app.spec.patients import Patients

_COHORT_NUMBERS = 200_000  # enough to share NumPy's cost per call, and few enough to stay in the cache
_FREE = np.iinfo(np.intp).max


class DrawnOutcomes(NamedTuple):
    """One outcome of a cohort's patients. The first three are as in `Cohort`."""

    outcomes: Array
    due: Ints | None
    reported: Flags | None
    lost: Floats | None  # (steps, trials): how long after randomization the patient drops out


@dataclass(frozen=True)
class Cohort:
    """Consecutive enrollments in every trial of a part. A step is one patient in each."""

    steps: range
    stratum: Ints  # (steps, trials)
    levels: Ints  # (variables, steps, trials)
    values: Floats  # the same
    outcomes: Array  # (steps, arms, trials)
    due: Ints | None  # (steps, trials): the step after which the outcome arrives; None for at once
    reported: Flags | None  # (steps, trials); None if no outcome is missing
    running: Flags | None = None  # (trials,): those that still enroll; None for all
    primary: DrawnOutcomes | None = None  # if the method is not told of it

    def patients(self, row: int, trials: Ints) -> Patients:
        return Patients(len(trials), trials, self.stratum[row], self.levels[:, row], self.values[:, row])


class OutcomeSource:
    def __init__(self, population: Population, part: Part, steering: bool = False) -> None:
        self.population, self.spec, self.scenario = population, population.spec, population.scenario
        self.trials = part.trials
        self.streams = {purpose: Stream(self.scenario.seed, part, purpose, steering) for purpose in Purpose}
        self.random: RandomNumbers = self.streams[Purpose.RESPONSES]
        self.means = self._stratum_means()

    def draw(self, steps: range, stratum: Ints, levels: Ints, values: Floats) -> DrawnOutcomes:
        population, missing, lost = self.population, self.scenario.missing, None
        if population.distribution is None:
            means = self._patient_means(steps, stratum, levels, values).swapaxes(0, 1)
            outcomes = self.spec.outcome.draw(self.random, len(steps), means, population.sds)
        else:
            shift = population.shift(levels, values) if population.shift else None
            if self.scenario.drift:
                shift = self._drift(steps) + (0 if shift is None else shift)
            outcomes = population.distribution.draw(self.random.uniform(len(steps), 1)[:, 0], stratum, shift)
        reported = self.streams[Purpose.MISSING].uniform(len(steps)) >= missing if missing else None
        if dropout := self.scenario.dropout:
            lost = -dropout.median * np.log2(
                np.maximum(self.streams[Purpose.DROPOUT].uniform(len(steps)), 1e-300)
            )
        return DrawnOutcomes(outcomes, self._due(steps), reported, lost)

    def _drift(self, steps: range) -> Floats:
        return np.asarray(
            self.scenario.drift * (np.array(steps)[:, None] / max(self.spec.sample_size - 1, 1))
        )

    def _stratum_means(self) -> Floats:
        """(arms, strata, 1), or (arms, strata, trials) with random rates. A regression's row is not used."""
        stream, strata = self.streams[Purpose.RATES], self.spec.stratum_count
        means = np.zeros((len(self.spec.arms), strata, self.trials if self.population.random_rates else 1))
        for row, response in zip(means, self.population.responses, strict=True):
            if isinstance(response, RandomRates):
                row[...] = stream.beta(response.beta, strata)
            elif not isinstance(response, Predictor):
                row[...] = response[:, None]
        return means

    def _patient_means(self, steps: range, stratum: Ints, levels: Ints, values: Floats) -> Floats:
        """(arms, steps, trials), or an array that broadcasts to it."""
        means, predictors = self.means, self.population.predictors
        if self.spec.stratum_count > 1 or predictors:
            cell = stratum * self.trials + np.arange(self.trials) if self.population.random_rates else stratum
            means = means.reshape(len(means), -1).take(cell, axis=1)
        for arm, predictor in predictors.items():
            means[arm] = predictor(levels, values)
        if self.scenario.drift:
            return means + self._drift(steps)
        return means

    def _due(self, steps: range) -> Ints | None:
        if not (mean := self.population.mean_delay):
            return None
        delays = np.full((len(steps), self.trials), mean)
        if isinstance(self.scenario.delay, GeometricDelay):
            uniform = self.streams[Purpose.DELAYS].uniform(len(steps))
            delays = np.log1p(-uniform) / -np.log1p(1 / mean)
        # What is pending at the end arrives before the final analysis.
        return np.asarray(np.minimum(np.array(steps)[:, None] + delays, self.spec.sample_size - 1), np.intp)


class PatientSource:
    def __init__(self, population: Population, part: Part) -> None:
        self.population, self.spec, self.scenario = population, population.spec, population.scenario
        self.trials = part.trials
        self.streams = {purpose: Stream(self.scenario.seed, part, purpose) for purpose in Purpose}
        self.primary, self.steering = OutcomeSource(population, part), None
        if population.steering and self.scenario.steering:
            self.steering = OutcomeSource(population.steering, part, steering=True)
            self.primary.random = first = Remembered(self.primary.streams[Purpose.RESPONSES])
            both = self.spec.outcome, population.steering.spec.outcome
            alike = len({one.rises_with_draw == one.higher_is_better for one in both}) == 1
            correlation = self.scenario.steering.correlation * (1 if alike else -1)
            self.steering.random = Correlated(first, self.steering.streams[Purpose.RESPONSES], correlation)

    def cohorts(self, most_steps: int) -> Iterator[Cohort]:
        """The patients do not depend on how many come at a time."""
        size, width = self.spec.sample_size, 2 + len(self.spec.variables) + len(self.spec.arms)
        length = max(min(_COHORT_NUMBERS // (width * self.trials), most_steps), 1)
        for first in range(0, size, length):
            steps = range(first, min(first + length, size))
            yield self._cohort(steps, *self._covariates(len(steps)))

    def admitted(self, enrolling: Callable[[], Flags | None]) -> Iterator[Cohort]:
        """One step at a time. `enrolling` marks the open strata, (strata, trials), or gives None for all."""
        probabilities = self.population.stratum_probabilities[:, None]
        for step in range(self.spec.sample_size):
            levels, values = self._covariates(1)
            # Drawn at every step, so that a trial does not depend on when the others close an arm.
            uniform = self.streams[Purpose.REPLACEMENTS].uniform(1 + len(self.spec.stratifiers))
            if (strata := enrolling()) is None:
                yield self._cohort(range(step, step + 1), levels, values)
                continue
            running = np.asarray(strata[probabilities[:, 0] > 0].any(0))
            turned_away = running & ~strata[self.spec.stratum_of(levels)[0], np.arange(self.trials)]
            if len(trials := np.flatnonzero(turned_away)):
                chances = strata[:, trials] * probabilities
                self._replace(levels[:, 0], values[:, 0], trials, chances, uniform[:, trials])
            cohort = self._cohort(range(step, step + 1), levels, values)
            reported = running[None] if cohort.reported is None else cohort.reported & running
            yield replace(cohort, reported=reported, running=running)

    def _replace(self, levels: Ints, values: Floats, trials: Ints, chances: Floats, uniform: Floats) -> None:
        """The next patient of an open stratum. Covariates are independent, so only the stratifiers change."""
        stratum = choose(chances / chances.sum(0), uniform[0])
        chosen = self.spec.stratum_levels[:, stratum]
        for position, level, within in zip(self.spec.stratifiers, chosen, uniform[1:], strict=True):
            distribution, levels[position, trials] = self.population.distributions[position], level
            if distribution.variable.numeric:
                quantile = distribution.cumulative[level] + within * distribution.probabilities[level]
                values[position, trials] = distribution.values(quantile, level)

    def _cohort(self, steps: range, levels: Ints, values: Floats) -> Cohort:
        stratum = self.spec.stratum_of(levels)
        primary = self.primary.draw(steps, stratum, levels, values)
        told = self.steering.draw(steps, stratum, levels, values) if self.steering else primary
        apart = primary if self.population.followed else None
        return Cohort(steps, stratum, levels, values, told.outcomes, told.due, told.reported, primary=apart)

    def _covariates(self, steps: int) -> tuple[Ints, Floats]:
        distributions = self.population.distributions
        uniform = self.streams[Purpose.PATIENTS].uniform(steps, len(distributions)).swapaxes(0, 1)
        levels = np.empty(uniform.shape, dtype=np.intp)
        for distribution, level, row in zip(distributions, levels, uniform, strict=True):
            level[...] = distribution.levels(row)
            if distribution.variable.numeric:
                row[...] = distribution.values(row, level)
        return levels, uniform


class Outcomes(NamedTuple):
    """At most one outcome per trial."""

    patients: Patients
    arm: Ints
    value: Floats
    memo: Floats | None
    step: Ints | int  # at which the patient was enrolled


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
            patients, arm, value, memo, step = enrolled
            yield Outcomes(
                patients.only(kept), arm[kept], value[kept], None if memo is None else memo[..., kept], step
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
            yield Outcomes(patients, held["arm"], held["value"], held.get("memo"), held["step"])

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


class NoArrivals(Arrivals):
    """For an outcome that no method is told of."""

    def after(self, row: int, enrolled: Outcomes | None) -> Iterator[Outcomes]:
        return iter(())


def arrivals_for(population: Population, trials: int) -> Arrivals:
    if population.told.spec.outcome.grows:
        return NoArrivals()
    return DelayedArrivals(trials) if population.told.mean_delay else Arrivals()
