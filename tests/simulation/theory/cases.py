"""A trial and its truth, from a design and a table of responses."""

import numpy as np

from app.simulation.theory import Truth, theory_of
from tests.methods.support import strata_of, trial_of

CONTINUOUS = {"type": "continuous", "better": "lower", "min": 0, "max": 10}


def design_of(method, **parameters):
    return {"method": method, **parameters}


def case(design, means, probabilities=None, sds=None, spec=None, **truth):
    """`means` is by arm, or by arm and stratum. With `sds` the outcome is continuous."""
    means = np.array(means, dtype=float).reshape(len(means), -1)
    arms, strata = means.shape
    given = {"arms": list("ABCDEFGHIJKLMNOPQRST"[:arms])} | (strata_of(strata) if strata > 1 else {})
    trial = trial_of(design, **given | ({"outcome": CONTINUOUS} if sds else {}) | (spec or {}))
    probabilities = np.array(probabilities or [1 / strata] * strata)
    return trial, Truth(probabilities, means, np.array(sds) if sds else None, **truth)


def theory(*arguments, **options):
    return theory_of(*case(*arguments, **options))


def values(by_arm):
    return np.array(list(by_arm.values()))


def factors(*sizes):
    covariates = [{"name": f"f{at}", "levels": list(map(str, range(size)))} for at, size in enumerate(sizes)]
    return {"covariates": covariates, "strata": [covariate["name"] for covariate in covariates]}
