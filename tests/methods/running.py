"""Whole trials with immediate outcomes, for the tests of limits."""

import numpy as np

from app.methods.allocator import Allocator, choose
from tests.methods.support import random_patients


def run_trials(trial, response, patients, batch=100, seed=1, sd=1.0, allocator=None):
    """The allocator after `patients` more patients with uniform covariates.

    `response` is the success rate or mean by arm, or by arm and stratum, or a function of (patients, arm).
    """
    rng, allocator = np.random.default_rng(seed), allocator or Allocator.start(trial.method, batch)
    if not callable(response):
        table = np.array(response, dtype=float).reshape(len(trial.arms), -1)
        table = np.broadcast_to(table, (len(trial.arms), trial.stratum_count))
    for _ in range(patients):
        new = random_patients(trial, batch, rng)
        arm = choose(allocator.probabilities(new), rng.random(batch))
        memo = allocator.assign(new, arm, rng.random(batch) if trial.method.uses_spare_draw else None)
        mean = response(new, arm) if callable(response) else table[arm, new.stratum]
        noise = np.broadcast_to(sd, len(trial.arms))[arm]
        value = (rng.random(batch) < mean).astype(float) if trial.outcome.is_rate else rng.normal(mean, noise)
        allocator.observe(new, arm, value, memo)
    return allocator


def shares(allocator):
    """(arms, strata, batch): each arm's share of its stratum."""
    assigned = allocator.state.tally.assigned
    return assigned / assigned.sum(0)
