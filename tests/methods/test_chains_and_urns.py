import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.spec.patients import Patients
from tests.methods.running import run_trials
from tests.methods.support import arms_of, trial_of

PW, RPW = {"method": "play_the_winner"}, {"method": "randomized_play_the_winner"}
DOSES = {"method": "up_and_down", "quantile": 0.25}
TABLES = {"on_success": [[0.7, 0.3], [0.4, 0.6]], "on_failure": [[0.2, 0.8], [0.5, 0.5]]}
CHAIN, POLYA = {"method": "markov_chain"} | TABLES, {"method": "polya_urn"} | TABLES
ADJUSTED = {"method": "estimation_adjusted_urn", "target": "rsihr"}
SCORE = {"type": "continuous", "better": "lower", "min": 10, "max": 20}
RATES = np.array([0.2, 0.4, 0.6])


def started(design, arms, closed=(), batch=1, **spec):
    trial = trial_of(design, arms=arms_of(*[1] * arms), **spec)
    allocator = Allocator.start(trial.method, batch)
    if closed:
        allocator.close(np.isin(np.arange(arms), closed)[:, None, None])
    return trial, allocator


def after(arm, value, *setup, **spec):
    trial, allocator = started(*setup, **spec)
    patient = Patients.one(trial, {}, None)
    allocator.assign(patient, np.array([arm]))
    if value is not None:
        allocator.observe(patient, np.array([arm]), np.array([float(value)]))
    return allocator.probabilities(patient)[:, 0]


# Zhang's (5) and (9); the tables' stationary law; detailed balance for the walk, whose coin is 1/3.
URN_LIMIT = 1 / (1 - RATES)
WEIGHTED_LIMIT = RATES * (RATES.sum() - RATES) / (1 - RATES)
TABLE_LIMIT = [0.4 * 0.4 + 0.6 * 0.5, 0.2 * 0.3 + 0.8 * 0.8]
DOSE_LIMIT = np.cumprod([1, 0.9 / 3 / 0.25, 0.75 / 3 / 0.5])
LIMITS = [
    (PW, RATES, (), URN_LIMIT),
    (PW | {"cyclic": True}, RATES, (), URN_LIMIT),
    (PW | {"cyclic": True}, RATES, (1,), URN_LIMIT * [1, 0, 1]),
    (PW | {"alpha": 1}, RATES, (), WEIGHTED_LIMIT),
    (CHAIN, RATES[:2], (), TABLE_LIMIT),
    (DOSES, [0.9, 0.75, 0.5], (), DOSE_LIMIT),
    (DOSES, [0.9, 0.8, 0.75, 0.5], (1,), np.insert(DOSE_LIMIT, 1, 0)),
    (RPW, RATES, (), URN_LIMIT),
    (RPW, RATES, (1,), URN_LIMIT * [1, 0, 1]),
    (RPW | {"alpha": 1}, RATES, (), WEIGHTED_LIMIT),
    (POLYA, RATES[:2], (), TABLE_LIMIT),
    (ADJUSTED, RATES, (), np.sqrt(RATES)),
    (ADJUSTED, RATES, (1,), np.sqrt(RATES) * [1, 0, 1]),
]


@pytest.mark.parametrize(("design", "rates", "closed", "limit"), LIMITS)
def test_allocation_converges_to_its_limit(design, rates, closed, limit):
    trial, allocator = started(design, len(rates), closed, batch=200)
    early = run_trials(trial, rates, 400, 200, allocator=allocator).state.tally.assigned.sum((1, 2))
    late = (
        run_trials(trial, rates, 300, 200, seed=2, allocator=allocator).state.tally.assigned.sum((1, 2))
        - early
    )
    # Standard errors reach 0.004, and an urn keeps about 0.005 of its even start. The limits differ by 0.04 or more.
    assert_allclose(late / late.sum(), np.divide(limit, sum(limit)), rtol=0, atol=0.015)


@pytest.mark.parametrize(
    ("dose", "value", "closed", "expected"),
    [
        (0, 0, (), [1, 0, 0, 0]),
        (3, 1, (), [0, 0, 0, 1]),
        (2, None, (), [0, 0, 1, 0]),
        (2, None, (2,), [0, 1, 0, 0]),
        (0, None, (0,), [0, 1, 0, 0]),
        (1, 0, (0,), [0, 1, 0, 0]),
        (2, 0, (1,), [1, 0, 0, 0]),
        (2, 1, (3,), [0, 0, 1, 0]),
        (3, 1, (2, 3), [0, 1, 0, 0]),
    ],
)
def test_walk_at_the_ends_and_round_closed_doses(dose, value, closed, expected):
    assert_allclose(after(dose, value, DOSES, 4, closed), expected)


def test_failure_is_split_over_open_arms_only():
    assert_allclose(after(0, 0, RPW, 3, (1,)), [1 / 3, 0, 2 / 3])
    assert_allclose(after(0, 0, RPW, 2, (1,)), [1, 0])


@pytest.mark.parametrize(("value", "first"), [(12, 1.8), (20, 1), (-5, 2)])
def test_continuous_outcome_is_scored_within_its_range(value, first):
    assert after(0, value, RPW, 2, outcome=SCORE)[0] == pytest.approx(first / 3)


@pytest.mark.parametrize(
    ("design", "arms", "spec", "reason"),
    [
        (PW | {"alpha": 1}, 2, {}, "three or more"),
        (PW | {"cyclic": True}, 2, {}, "three or more"),
        (PW | {"cyclic": True, "alpha": 1}, 3, {}, "cyclic: false"),
        (PW, 2, {"outcome": SCORE}, "binary"),
        (CHAIN, 3, {}, "3 rows of 3"),
        (CHAIN | {"on_failure": [[0.5, 0.4], [0, 1]]}, 2, {}, "row 1 sums to 0.9"),
        (DOSES | {"quantile": 0.6}, 3, {}, "0.5"),
        (POLYA | {"on_success": [[1], [0, 1]]}, 2, {}, "2 rows of 2"),
        (POLYA | {"on_success": [[-1, 0], [0, 1]]}, 2, {}, "greater than or equal to 0"),
        (RPW, 2, {"outcome": SCORE | {"max": None}}, "min and max"),
        (RPW | {"alpha": 1}, 3, {"outcome": SCORE}, "binary"),
        (RPW | {"initial_balls": [1, 2, 3]}, 2, {}, "one for each arm"),
    ],
)
def test_undefined_design_is_refused(design, arms, spec, reason):
    with pytest.raises(InvalidInput, match=reason):
        started(design, arms, **spec)


def test_warnings_name_a_chain_that_can_be_cut_and_a_guard_that_skips_doses():
    ring = {"on_success": np.eye(3).tolist(), "on_failure": np.roll(np.eye(3), 1, 1).tolist()}
    assert "cut the chain" in " ".join(started(CHAIN | ring, 3)[0].method.warnings())
    assert "Remove design.burn_in" in " ".join(started(DOSES | {"burn_in": 1}, 3)[0].method.warnings())
    assert "burn_in" not in " ".join(started(DOSES, 3)[0].method.warnings())
