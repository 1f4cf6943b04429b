import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import betainc, betaincinv, betaln, xlog1py, xlogy

from app.common.errors import InvalidInput
from app.inference.best_arm import chance_of_best
from app.methods.allocator import Allocator
from app.spec.patients import Patients
from tests.methods.running import run_trials, shares
from tests.methods.support import arms_of, trial_of


def integrated(wins, losses):
    """The defining integral over the rate, with SciPy's incomplete beta function, on a much finer grid."""
    wins, losses = wins[:, None], losses[:, None]
    tails = np.r_[10.0 ** -np.arange(60, 2, -3), 0.01, 0.1, 0.5]
    cuts = np.unique(
        np.r_[0, 1, betaincinv(wins, losses, tails).ravel(), 1 - betaincinv(losses, wins, tails).ravel()]
    )
    cuts = cuts[np.isfinite(cuts)]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(cuts)[:, None] / 2
    rate, weights = np.minimum(cuts[:-1, None] + half * (nodes + 1), 1).ravel(), (half * weights).ravel()
    density = np.exp(xlogy(wins - 1, rate) + xlog1py(losses - 1, -rate) - betaln(wins, losses))
    below = betainc(wins, losses, rate)
    return np.array([density[arm] * np.delete(below, arm, 0).prod(0) @ weights for arm in range(len(wins))])


def powered(chances, power):
    return chances**power / (chances**power).sum(0)


def posteriors(rng, arms):
    """Arms of any size up to a million, near enough to one rate, often an extreme one, to compete."""
    outcomes = np.floor(10 ** rng.uniform(-0.5, 6, rng.choice([1, arms]))) * np.ones(arms)
    rate = rng.choice([1e-4, 0.02, 0.3, 0.5, 0.9, 0.9999])
    spread = np.sqrt((rate * (1 - rate) + 1 / (outcomes + 1)) / (outcomes + 1)) * rng.choice([0.3, 2, 6])
    successes = np.round(outcomes * np.clip(rng.normal(rate, spread), 0, 1))
    return 1 + successes, 1 + outcomes - successes


@pytest.mark.parametrize(("arms", "cases"), [(2, 40), (3, 25), (6, 6), (20, 2)])
def test_quadrature_matches_the_integral(arms, cases):
    rng = np.random.default_rng(arms)
    wins, losses = np.transpose([posteriors(rng, arms) for _ in range(cases)], (1, 2, 0))
    exact = np.transpose([integrated(*shapes) for shapes in zip(wins.T, losses.T, strict=True)])
    for power in (0.1, 0.5, 1, 10):
        found = chance_of_best(wins, losses, None, power)
        assert_allclose(powered(found, power), powered(exact, power), rtol=0, atol=1e-4)


@pytest.mark.parametrize("power", [0.1, 0.5, 10])
@pytest.mark.parametrize("wins", [np.r_[2.0, np.ones(19)], np.array([1e6, 1]), np.array([1e6, 9e5, 3])])
def test_arms_without_failures_are_best_in_proportion_to_their_shapes(wins, power):
    found = chance_of_best(wins[:, None], np.ones((len(wins), 1)), None, power)[:, 0]
    assert_allclose(powered(found, power), powered(wins, power), rtol=0, atol=1e-4)


def test_closed_arm_is_no_rival():
    wins, losses = np.array([[2.0], [900], [1]]), np.ones((3, 1))
    found = chance_of_best(wins, losses, np.array([[True], [False], [True]]), 0.5)
    assert_allclose(found[[0, 2], 0], [2 / 3, 1 / 3], atol=1e-6)


def test_two_arms_running_chance_matches_the_integral():
    trial = trial_of({"method": "thompson", "min_probability": 0.3})
    state = run_trials(trial, [0.4, 0.55], 600, batch=8).state
    wins, losses = (
        1 + state.binary_tally.successes[:, 0],
        1 + (state.tally.outcomes - state.binary_tally.successes)[:, 0],
    )
    exact = [integrated(*shapes)[0] for shapes in zip(wins.T, losses.T, strict=True)]
    assert_allclose(state["first_is_best"][0], exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize("rates", [[0.2, 0.8], [0.2, 0.2, 0.8]])
def test_best_arm_takes_all_that_the_floor_leaves(rates):
    trial = trial_of({"method": "thompson", "min_probability": 0.1}, arms=arms_of(*[1] * len(rates)))
    allocator = run_trials(trial, rates, 300, batch=20)
    found = allocator.probabilities(Patients.one(trial, {}, None, 20))
    assert_allclose(np.median(found[:-1], axis=1), 0.1)
    assert shares(allocator)[-1].mean() > 0.7


def test_starts_even_and_needs_a_binary_outcome():
    trial = trial_of({"method": "thompson"}, arms=arms_of(*[1] * 20))
    assert_allclose(Allocator.start(trial.method).probabilities(Patients.one(trial, {}, None)), 0.05)
    with pytest.raises(InvalidInput, match="binary"):
        trial_of({"method": "thompson"}, outcome={"type": "continuous", "better": "higher"})
