"""A site that tries to foresee its patients' arms, from its own earlier patients and their outcomes."""

from typing import NamedTuple

import numpy as np

from app.methods.allocator import Allocator, choose
from app.spec.patients import Patients


class Foresight(NamedTuple):
    forced: float  # the share of its assignments in which one arm had all the probability
    advantage: float  # how much more often its best way of guessing is right than naming the largest arm


def patients_of(trial, rng, batch):
    levels, values = np.zeros((len(trial.variables), batch), np.intp), np.zeros((len(trial.variables), batch))
    for row, variable in enumerate(trial.variables):
        if variable.numeric:
            values[row] = rng.uniform(variable.min, variable.max, batch)
            levels[row] = np.searchsorted(variable.cuts or [], values[row], "right")
        else:
            levels[row] = rng.integers(len(variable.labels), size=batch)
    return Patients(batch, np.arange(batch), trial.stratum_of(levels), levels, values)


def foresight(trial, batch=100, rate=0.5):
    """The arms are equally good, outcomes come at once, and each patient is at a random site.

    The first site guesses in two ways: it runs the method on its own patients and names the likeliest arm,
    or it names the arm that is behind among them. It does not know the spare draws.
    """
    rng, method = np.random.default_rng(1), trial.method
    real, own = Allocator.start(method, batch), Allocator.start(method, batch)
    right, forced, count = np.zeros(2), 0, 0
    for _ in range(trial.sample_size):
        patients = patients_of(trial, rng, batch)
        chances = real.probabilities(patients)
        arm = choose(chances, rng.random(batch))
        value = (
            (rng.random(batch) < rate).astype(float) if trial.outcome.is_rate else rng.uniform(3, 7, batch)
        )
        _enroll(real, patients, arm, value, rng)
        here = patients.levels[-1] == 0 if trial.sites else np.ones(batch, bool)
        if here.any():
            patients, chances = patients.only(here), chances[:, here]
            behind = -patients.here(own.state.tally.assigned) / trial.ratios[:, None]
            for way, merit in enumerate([own.probabilities(patients), behind]):
                named = merit >= merit.max(0) - 1e-9
                right[way] += ((chances * named).sum(0) / named.sum(0)).sum()
            forced, count = forced + (chances.max(0) > 0.999).sum(), count + here.sum()
            _enroll(own, patients, arm[here], value[here], rng)
    return Foresight(forced / count, right.max() / count - trial.shares.max())


def _enroll(allocator, patients, arm, value, rng):
    spare = rng.random(len(patients)) if allocator.method.uses_spare_draw else None
    allocator.observe(patients, arm, value, allocator.assign(patients, arm, spare))
