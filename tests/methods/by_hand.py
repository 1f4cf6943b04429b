"""A batch of trials to which a test gives patients by hand."""

import numpy as np

from app.methods.allocator import Allocator
from app.spec.patients import Patients
from tests.methods.running import run_trials
from tests.methods.support import arms_of, trial_of

FACTORS = [{"name": "sex", "levels": ["f", "m"]}, {"name": "stage", "levels": ["1", "2", "3"]}]


class Queue:
    def __init__(self, design, ratios=(1, 1), batch=1, **spec):
        self.trial, self.batch = trial_of(design, arms=arms_of(*ratios), **spec), batch
        self.allocator, self.seed = Allocator.start(self.trial.method, batch), 0

    @property
    def counts(self):
        """(arms, strata, batch)"""
        return self.allocator.state.tally.assigned

    @property
    def lead(self):
        return self.counts[0] - self.counts[1]

    def patient(self, **covariates):
        return Patients.one(self.trial, covariates, None, self.batch)

    def chances(self, **covariates):
        return self.allocator.probabilities(self.patient(**covariates))[:, 0]

    def give(self, *arms, **covariates):
        for arm in arms:
            self.allocator.assign(self.patient(**covariates), np.full(self.batch, arm))
        return self

    def run(self, patients):
        self.seed += 1
        run_trials(
            self.trial, [0.5] * len(self.trial.arms), patients, self.batch, self.seed, 1, self.allocator
        )
        return self

    def close(self, arm, stratum=slice(None)):
        closing = np.zeros(self.counts.shape, dtype=bool)
        closing[arm, stratum] = True
        self.allocator.close(closing)
        return self


def assert_mean(sample, expected):
    """Within four standard errors of the mean of independent trials."""
    assert abs(sample.mean() - expected) <= 4 * sample.std() / np.sqrt(sample.size)
