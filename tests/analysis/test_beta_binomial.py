import json

import numpy as np
import pytest

from app.inference.fitting.beta_binomial import fit_beta_binomial
from tests.methods.support import REFERENCE

CASES = json.loads((REFERENCE / "beta_binomial.json").read_text("utf-8"))["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_reference_estimates(case):
    fitted = fit_beta_binomial(*np.array([case["successes"], case["trials"]], dtype=float)[..., None])[:, 0]
    limit = 0 if case["kind"] == "zero_concentration" else np.inf
    expected = [case["alpha"], case["beta"]] if case["kind"] == "finite" else [limit, limit]
    assert fitted == pytest.approx(expected, rel=1e-5)


def log_likelihood(successes, outcomes, mean, spread):
    """The product form, in the mean and 1/(α + β): it shares no formula with the fit."""

    def rising(start, counts):
        steps = np.arange(counts.max())
        return np.log(start[..., None] + spread[..., None] * steps) @ (counts[:, None] > steps).sum(0)

    return rising(mean, successes) + rising(1 - mean, outcomes - successes) - rising(np.ones(1), outcomes)


def test_no_point_of_a_grid_beats_the_fit():
    rng = np.random.default_rng(1)
    # One large stratum beside small ones is what gives the likelihood a second peak.
    outcomes = rng.integers(0, [[50], [12], [5], [4]], (4, 200))
    successes = rng.binomial(outcomes, rng.beta(2, 3, outcomes.shape))
    fitted = fit_beta_binomial(successes.astype(float), outcomes.astype(float))
    means, spreads = np.linspace(0.005, 0.995, 100)[:, None], np.geomspace(1e-4, 100, 60)
    for wins, total, (alpha, beta) in zip(successes.T, outcomes.T, fitted.T, strict=True):
        if (wins * (total - wins)).any():
            mean = wins.sum() / total.sum() if np.isinf(alpha) else alpha / (alpha + beta)
            found = log_likelihood(wins, total, np.array(mean), np.array(1 / (alpha + beta)))
            assert found >= log_likelihood(wins, total, means, spreads).max() - 1e-9, (wins, total)
