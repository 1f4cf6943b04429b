import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import linregress

from app.inference.fitting.logistic import fit_logistic
from app.methods.allocator import Allocator
from app.spec.patients import Patients
from tests.methods.running import run_trials
from tests.methods.support import strata_of, trial_of

CONTINUOUS = {"type": "continuous", "better": "higher"}
DOSE = {"name": "dose", "min": -1, "max": 1}


def after(history, model="regression", **spec):
    """The method and its state after these covariates and outcomes, all on the first arm."""
    trial = trial_of({"method": "cara", "target": "neyman", "model": model}, **spec)
    allocator = Allocator.start(trial.method)
    for covariates, value in history:
        allocator.observe(Patients.one(trial, covariates, None), np.array([0]), np.array([float(value)]))
    return trial.method, allocator.state


def in_groups(*outcomes):
    return [({"group": str(group)}, value) for group, values in enumerate(outcomes) for value in values]


def test_logistic_coefficients_are_log_odds_ratios_with_woolfs_variances():
    method, state = after(in_groups([1] * 3 + [0] * 7, [1] * 8 + [0] * 4, [1] * 5, []), **strata_of(4))
    found = method.coefficients(state)
    assert found.names == ["intercept", "group: 1", "group: 2", "group: 3"]
    assert_allclose(found.values[0, :, 0], [logit(0.3), logit(8 / 12) - logit(0.3), np.nan, np.nan], 1e-5)
    first = 1 / 3 + 1 / 7
    assert_allclose(found.variances[0, :, 0], [first, first + 1 / 8 + 1 / 4, np.nan, np.nan], 1e-5)
    assert np.isnan(found.values[1]).all()


def test_narrow_separation_identifies_no_slope():
    method, state = after([({"dose": x}, x > 0.3) for x in (-1, 0, 0.299, 0.301, 0.5, 1)], covariates=[DOSE])
    assert np.isnan(method.coefficients(state).values).all()
    assert method.estimates(state) is None


@pytest.mark.parametrize("offset", [0, 1e10])
def test_linear_coefficients_are_least_squares_even_when_the_mean_dwarfs_the_spread(offset):
    rng = np.random.default_rng(1)
    doses = rng.uniform(-1, 1, 30)
    values = rng.normal(3 * doses)
    history = [({"dose": dose}, offset + value) for dose, value in zip(doses, values, strict=True)]
    method, state = after(history, covariates=[DOSE], outcome=CONTINUOUS)
    found, line = method.coefficients(state), linregress(doses, values)
    assert_allclose(found.values[0, :, 0] - [offset, 0], [line.intercept, line.slope], atol=1e-4)
    assert_allclose(found.variances[0, :, 0], [line.intercept_stderr**2, line.stderr**2], rtol=1e-4)
    assert np.isnan(found.values[1]).all()


@pytest.mark.parametrize(
    ("outcomes", "values", "variances"),
    [
        ([[1, 3], [], [6, 8]], [2, np.nan, 5], [1, np.nan, 2]),
        ([[], [1, 3], [6, 8]], [np.nan] * 3, [np.nan] * 3),
        ([[1], [2], [4]], [1, 1, 3], [np.nan] * 3),
        ([[1, 3]], [2], [1]),
    ],
)
def test_linear_coefficients_are_absent_where_the_data_do_not_identify_them(outcomes, values, variances):
    method, state = after(in_groups(*outcomes), outcome=CONTINUOUS, **strata_of(len(outcomes)))
    assert_allclose(method.coefficients(state).values[0, :, 0], values)
    assert_allclose(method.coefficients(state).variances[0, :, 0], variances)


def test_logistic_fit_reaches_the_optimum_from_a_wild_start():
    rng = np.random.default_rng(1)
    rows = rng.uniform(-1, 1, (50, 4, 200))
    rows[::2, 0] = np.abs(rows[::2, 0])  # separated
    fitted = fit_logistic(rows, rng.normal(0, 30, (50, 4)), 0.1)
    misses = expit(-np.einsum("tcp,tc->tp", rows, fitted))
    assert_allclose(np.einsum("tcp,tp->tc", rows, misses), 0.1 * fitted, atol=1e-8)


def test_cold_fit_equals_warm_fit():
    trial = trial_of({"method": "cara", "target": "odds", "model": "regression"}, **strata_of(4))
    state = run_trials(trial, [0.95, 0.3], 60, batch=20).state
    warm = trial.method.estimates(state)
    state.cache.clear()
    assert_allclose(trial.method.estimates(state), warm, rtol=0, atol=1e-9)


def test_kernel_multiplies_numeric_distances_and_keeps_levels_apart():
    covariates = [DOSE | {"cuts": [0]}, *strata_of(3)["covariates"], DOSE | {"name": "age", "cuts": [0.5]}]
    places, values = np.array([[-0.5, -0.25], [0.5, 0.75], [0.5, 0.75]]), np.array([1, 5, 6])
    history = [({"dose": d, "group": "0", "age": a}, v) for (d, a), v in zip(places, values, strict=True)]
    history.append(({"dose": 0, "group": "1", "age": 0}, 20))
    spec = {"covariates": covariates, "strata": ["dose", "group", "age"], "outcome": CONTINUOUS}
    method, state = after(history, "kernel", **spec)
    found = method.estimates(state)[0].reshape(2, 3, 2)
    weights = np.exp(-(((places - [-0.5, -0.25]) / (0.6 * 4**-0.2)) ** 2).sum(1) / 2)
    assert found[0, 0, 0] == pytest.approx(np.average(values, weights=weights))
    assert_allclose(found[:, 1], 20)
    assert_allclose(found[:, 2], 8)
    assert method.coefficients(state) is None
