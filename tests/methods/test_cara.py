import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from app.common.errors import InvalidInput
from tests.methods.running import run_trials, shares
from tests.methods.support import arms_of, strata_of, trial_of

DOSE = {"covariates": [{"name": "dose", "min": -1, "max": 1, "cuts": [0]}], "strata": ["dose"]}
RATES = np.array([[0.7, 0.2], [0.3, 0.4], [0.4, 0.6]])


def cara(**design):
    return {"method": "cara", "target": "rsihr"} | design


def test_regression_tends_to_the_target_averaged_over_covariates():
    def rate(dose, arm):
        return expit(np.where(arm == 0, 2 * dose, -0.5 - dose))

    trial = trial_of(cara(model="regression", burn_in=10), **DOSE)
    found = shares(run_trials(trial, lambda patients, arm: rate(patients.values[0], arm), 400, batch=50))
    roots = np.sqrt(rate(np.linspace(-1, 1, 2000), np.array([[0], [1]])))
    # Three standard errors of 0.006, and the burn-in's twentieth of the distance from a half.
    assert_allclose(found.mean(-1), (roots / roots.sum(0)).reshape(2, 2, -1).mean(-1), atol=0.025)


def test_gamma_keeps_the_limit_and_narrows_the_spread():
    spreads = []
    for gamma in (0, 2):
        allocator = run_trials(trial_of(cara(gamma=gamma), arms=arms_of(1, 1, 1), **DOSE), RATES, 500)
        assert_allclose(shares(allocator).mean(-1), RATES**0.5 / (RATES**0.5).sum(0), atol=0.015)
        spreads.append(allocator.state.tally.assigned[0].sum(0).std())
    assert spreads[1] < 0.75 * spreads[0]


@pytest.mark.parametrize("model", ["strata", "regression"])
def test_patients_on_a_closed_arm_do_not_pull_it_down_elsewhere(model):
    trial = trial_of(cara(gamma=2, model=model), arms=arms_of(1, 1, 1), **strata_of(2))
    allocator = run_trials(trial, RATES, 150, batch=40)
    closing = np.array([[True, False], [False, False], [False, False]])
    allocator.close(closing[..., None])
    found = shares(run_trials(trial, RATES, 100, batch=40, seed=2, allocator=allocator))[:, 1].mean(-1)
    assert_allclose(found, RATES[:, 1] ** 0.5 / (RATES[:, 1] ** 0.5).sum(), atol=0.03)


@pytest.mark.parametrize(
    ("design", "spec", "field"),
    [
        (cara(factors=["dose"]), DOSE, "design.factors"),
        (cara(model="regression"), {}, "design.factors"),
        (cara(model="regression", prior=0.3), DOSE, "design.prior"),
        (cara(model="regression"), strata_of(301), "design.model"),
        (cara(model="regression"), strata_of(300) | {"arms": arms_of(*[1] * 20)}, "design.model"),
        (cara(model="regression"), DOSE | {"sample_size": 10**6}, "sample_size"),
        (cara(model="kernel"), strata_of(3), "design.model"),
        (cara(model="kernel", target="ratio"), DOSE, "design.model"),
        (cara(bandwidth=1), DOSE, "design.bandwidth"),
    ],
)
def test_undefined_combination_is_refused(design, spec, field):
    with pytest.raises(InvalidInput, match=f"^{field}:"):
        trial_of(design, **spec)
