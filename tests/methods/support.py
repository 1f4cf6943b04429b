"""Trials, and seeded histories that can be played again on any allocator."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from app.methods.allocator import Allocator, choose
from app.protocol.trial import Trial
from app.spec.patients import Patients

REFERENCE = Path(__file__).parents[1] / "reference"


def trial_of(design, **spec):
    basics = {"id": "test", "arms": ["A", "B"], "outcome": {"type": "binary"}, "sample_size": 1000}
    return Trial.parse(basics | spec | {"design": design})


def arms_of(*ratios):
    return [{"name": f"arm {number}", "ratio": ratio} for number, ratio in enumerate(ratios)]


def strata_of(count):
    return {"covariates": [{"name": "group", "levels": list(map(str, range(count)))}], "strata": ["group"]}


def random_patients(trial, batch, rng):
    levels = np.zeros((len(trial.variables), batch), dtype=np.intp)
    values = np.zeros(levels.shape)
    for row, variable in enumerate(trial.variables):
        if variable.numeric:
            values[row] = rng.uniform(variable.min, variable.max, batch)
            levels[row] = np.searchsorted(variable.cuts or [], values[row], side="right")
        else:
            levels[row] = rng.integers(len(variable.labels), size=batch)
    return Patients(batch, np.arange(batch), trial.stratum_of(levels), levels, values)


@dataclass(frozen=True)
class Event:
    """Its arrays cover the whole batch; `happens` marks the trials in which it takes place."""

    happens: np.ndarray
    arm: np.ndarray

    def in_trial(self, column):
        arrays = {name: a[column : column + 1] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)


@dataclass(frozen=True)
class Enrollment(Event):
    number: int
    patients: Patients
    spare: np.ndarray | None  # None for a manual assignment

    def in_trial(self, column):
        alone = replace(self.patients.only([column]), batch=1, trial=np.arange(1))
        return replace(super().in_trial(column), patients=alone)


@dataclass(frozen=True)
class Outcome(Event):
    number: int
    value: np.ndarray


@dataclass(frozen=True)
class Closure(Event):
    everywhere: bool  # or only at the first level of the first stratifier


class Player:
    """Plays events on an allocator, and keeps what the service would keep with each participant."""

    def __init__(self, trial, batch):
        self.trial, self.allocator, self.enrolled = trial, Allocator.start(trial.method, batch), {}

    @property
    def state(self):
        return self.allocator.state

    def patients(self, event):
        return replace(event.patients, stratum=self.trial.stratum_of(event.patients.levels)).only(
            event.happens
        )

    def probabilities(self, event):
        """(arms, batch), with -1 in the trials that do not enroll."""
        found = np.full((len(self.trial.arms), len(event.happens)), -1.0)
        if event.happens.any():
            found[:, event.happens] = self.allocator.probabilities(self.patients(event))
        return found

    def apply(self, event):
        if event.happens.any():
            {Enrollment: self._assign, Outcome: self._observe, Closure: self._close}[type(event)](event)

    def play(self, events, before=lambda player, event: None):
        """The probabilities at every enrollment, (enrollments, arms, batch)."""
        found = []
        for event in events:
            before(self, event)
            if isinstance(event, Enrollment):
                found.append(self.probabilities(event))
            self.apply(event)
        return np.array(found)

    def _assign(self, event):
        patients = self.patients(event)
        drawn = event.spare is not None and self.trial.method.uses_spare_draw
        spare = event.spare[event.happens] if drawn else None
        self.enrolled[event.number] = (
            patients,
            self.allocator.assign(patients, event.arm[event.happens], spare),
        )

    def _observe(self, event):
        patients, memo = self.enrolled[event.number]
        chosen = event.happens[patients.trial]
        memo = None if memo is None else memo[..., chosen]
        self.allocator.observe(
            patients.only(chosen), event.arm[event.happens], event.value[event.happens], memo
        )

    def _close(self, event):
        closing = (np.arange(len(self.trial.arms))[:, None] == event.arm) & event.happens
        strata = event.everywhere | (self.trial.stratum_levels[:1] == 0).all(0)
        self.allocator.close(closing[:, None] & strata[:, None])


def generate_history(trial, batch, length, seed):
    """Drawn and manual assignments; late, shuffled and missing outcomes; closures that leave an arm open."""
    rng, player = np.random.default_rng(seed), Player(trial, batch)
    closing_order = rng.permuted(np.arange(len(trial.arms))[:, None].repeat(batch, 1), axis=0)
    closures = dict(zip((length * 2 // 3, length * 5 // 6), closing_order[:-1], strict=False))
    events, due = [], {}
    for number in range(length):
        enrollment = _enrollment(player, number, rng)
        arrival = number + rng.choice([0, 0, 0, 1, 2, 5, length], batch)
        for step in np.unique(arrival):
            values = _values(trial, enrollment, rng)
            outcome = Outcome(enrollment.happens & (arrival == step), enrollment.arm, number, values)
            due.setdefault(step, []).append(outcome)
        arrived = due.pop(number, [])
        now = [enrollment, *(arrived[position] for position in rng.permutation(len(arrived)))]
        if number in closures:
            now.append(Closure(np.arange(batch) != 1, closures[number], everywhere=rng.random() < 0.5))
        for event in now:
            player.apply(event)
        events += now
    return events


def _enrollment(player, number, rng):
    batch, arms = player.state.batch, len(player.trial.arms)
    happens = rng.random(batch) < (0.6 if number % 7 == 3 else 1)
    patients = random_patients(player.trial, batch, rng)
    manual = Enrollment(happens, rng.integers(arms, size=batch), number, patients, None)
    if number % 5 == 2:
        return manual
    return replace(
        manual, arm=choose(player.probabilities(manual), rng.random(batch)), spare=rng.random(batch)
    )


def _values(trial, enrollment, rng):
    # Strata differ widely, so that methods which pool like strata have something to tell apart.
    mean = 0.2 + 0.6 * ((enrollment.patients.stratum + enrollment.arm) % 2)
    if trial.outcome.is_rate:
        return (rng.random(len(mean)) < mean).astype(float)
    return np.clip(rng.normal(3 + 4 * mean, 1.5), 0, 10)
