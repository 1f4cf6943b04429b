import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.methods.covariate_adjusted.functional_urn import overlaps
from app.spec.patients import Patients
from tests.methods.running import run_trials, shares
from tests.methods.support import arms_of, strata_of, trial_of

WINNER = {"method": "functional_urn", "reinforcement": "play_the_winner"}
SCORE = {"method": "functional_urn", "reinforcement": "normal_score", "reference_mean": 0, "reference_sd": 1}
HIGHER = {"type": "continuous", "better": "higher"}
AGES = {"covariates": [{"name": "age", "min": 0, "max": 2, "cuts": [1]}], "strata": ["age"]}


def treat(allocator, group, arm, value):
    """The patient's memo, and the balls that their outcome adds, both (arms, strata)."""
    patient = Patients.one(allocator.method.spec, {"group": str(group)}, None)
    before = allocator.method.urns(allocator.state)["balls"]
    memo = allocator.assign(patient, np.array([arm]))
    allocator.observe(patient, np.array([arm]), np.array([float(value)]), memo)
    return memo[..., 0], (allocator.method.urns(allocator.state)["balls"] - before)[..., 0]


@pytest.mark.parametrize(
    ("own_urn", "expected"),
    [([0.2, 0.4, 0.4], [0.25, 0.5, 0.25]), ([0.4, 1e-12, 0.6], [0, 1, 0]), ([0.4, 0, 0.6], [0.3, 0.2, 0.5])],
    ids=["wide", "tiny", "empty"],
)
def test_draw_is_shared_by_overlap(own_urn, expected):
    found = overlaps(np.array([own_urn, [0.3, 0.2, 0.5]]).T[..., None], np.array([1]), np.array([0]))
    assert_allclose(found[:, 1, 0], expected)
    assert_allclose(found[:, 0, 0], [0, 1, 0] if own_urn[1] else own_urn)


@pytest.mark.parametrize("quantiles", ["normal", "empirical"])
def test_outcome_carries_over_at_its_quantile(quantiles):
    design = SCORE | {"quantiles": quantiles, "reference_mean": [4, 9], "reference_sd": 5}
    allocator = Allocator.start(trial_of(design, outcome=HIGHER | {"better": "lower"}, **strata_of(2)).method)
    for group, arm, values in [(0, 0, [1, 2, 6]), (1, 0, [9, 11]), (0, 1, [0, 8]), (1, 1, [10, 11, 18])]:
        for value in values:
            treat(allocator, group, arm, value)
    means, residuals = np.array([[3, 10], [4, 13]]), np.array([[-2, -1, 3, -1, 1], [-4, 4, -3, -2, 5]])
    allocator.state["balls"][..., 0] = [[4, 1], [1, 4]]
    drawn, gained = treat(allocator, 0, 0, 5)
    carried = 2 * residuals.std(1) / residuals[0].std()
    if quantiles == "empirical":
        carried = np.quantile(residuals, 4 / 5, axis=1, method="hazen")
    merit = norm.sf(means + carried[:, None], [4, 9], 5)
    assert_allclose(drawn, [[1, 0.25], [0, 0.75]])
    assert_allclose(gained, drawn * merit + (drawn * (1 - merit))[::-1])


def test_sepsicool_redesign():
    """150.1 ± 0.1 deaths in an independent simulation; the paper's 146.5 is the limit, and 1:1 gives 161.8."""
    trial = trial_of(WINNER, **strata_of(2))
    tally = run_trials(trial, [[0.657, 0.657], [0.842, 0.406]], 450, batch=1500).state.tally
    # Three standard errors: deaths have a standard deviation of about 11.
    assert 450 - tally.successes.sum() / 1500 == pytest.approx(150.1, abs=0.9)


def assert_urns_near(allocator, weights):
    """Within 0.015: three standard errors of the mean share, plus what is left of the equal start."""
    balls = allocator.state["balls"] * (1 if allocator.state.open is None else allocator.state.open)
    assert_allclose((balls / balls.sum(0)).mean(-1), weights / weights.sum(0), atol=0.015)


@pytest.mark.parametrize("model", ["strata", "kernel"])
def test_play_the_winner_tends_to_inverse_failure_rates(model):
    rates = np.array([[0.6, 0.1], [0.3, 0.3], [0.1, 0.55]])  # the paper's (5.5)
    allocator = run_trials(trial_of(WINNER | {"model": model}, arms=arms_of(1, 1, 1), **AGES), rates, 2000)
    assert_urns_near(allocator, 1 / (1 - rates))
    # The shares of patients lag behind the urns.
    assert_allclose(shares(allocator).mean(-1), 1 / (1 - rates) / (1 / (1 - rates)).sum(0), atol=0.025)


def test_open_arms_reach_their_limit_as_if_the_closed_one_were_not_there():
    trial, rates = (
        trial_of(WINNER, arms=arms_of(1, 1, 1), **AGES),
        np.array([[0.6, 0.1], [0.9, 0.3], [0.1, 0.5]]),
    )
    allocator = run_trials(trial, rates, 10)
    closing = np.array([[False, False], [True, False], [False, False]])
    allocator.close(closing[..., None])
    assert_urns_near(run_trials(trial, rates, 800, seed=2, allocator=allocator), ~closing / (1 - rates))


@pytest.mark.parametrize("options", [{"model": "regression"}, {"quantiles": "empirical"}])
def test_normal_score_tends_to_the_eigenvector(options):
    means, sds = np.array([[0.5, -1], [-1, 0]]), np.array([1, 2])
    trial = trial_of(SCORE | options, outcome=HIGHER, **strata_of(2))
    passed_on = norm.sf(means / np.sqrt(1 + sds[:, None] ** 2))  # 1 − E Φ(outcome), the paper's section 4.1
    assert_urns_near(run_trials(trial, means, 500, batch=60, sd=sds), 1 / passed_on)


def test_target_reinforcement_tends_to_the_target():
    design = WINNER | {"reinforcement": "target", "target": "zhang_rosenberger"}
    means, sds = np.array([[10, 40], [30, 10]]), np.array([1, 1.5])
    trial = trial_of(design, outcome=HIGHER | {"better": "lower"}, **strata_of(2))
    assert_urns_near(run_trials(trial, means, 600, sd=sds), sds[:, None] / np.sqrt(means))


@pytest.mark.parametrize("model", ["strata", "regression", "kernel"])
def test_largest_trial_needs_no_array_of_strata_by_strata(model):
    age = {"name": "age", "min": 0, "max": 2000, "cuts": list(range(1, 2000))}
    trial = trial_of(WINNER | {"model": model}, covariates=[age], strata=["age"])
    tracemalloc.start()
    balls = run_trials(trial, [0.2, 0.7], 8, batch=2).state["balls"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 2000
    assert_allclose(balls.sum(0), 2 + 8)


@pytest.mark.parametrize(
    ("design", "spec", "field"),
    [
        (WINNER, {"outcome": HIGHER}, "design.reinforcement"),
        (SCORE, {}, "design.reinforcement"),
        (WINNER, {"arms": arms_of(2, 1)}, "arms"),
        (WINNER | {"target": "urn"}, {}, "design.target"),
        (WINNER | {"reinforcement": "target"}, {}, "design.target"),
        (WINNER | {"quantiles": "empirical"}, {}, "design.quantiles"),
        (WINNER | {"initial_balls": 0}, {}, "design.initial_balls"),
        (SCORE | {"reference_sd": None}, {"outcome": HIGHER}, "design.reference_sd"),
        (SCORE | {"reference_mean": [1, 2]}, {"outcome": HIGHER}, "design.reference_mean"),
        (SCORE | {"quantiles": "empirical"}, {"outcome": HIGHER, "sample_size": 10**6}, "sample_size"),
    ],
)
def test_undefined_combination_is_refused(design, spec, field):
    with pytest.raises(InvalidInput, match=f"^{field}:"):
        trial_of(design, **spec)
