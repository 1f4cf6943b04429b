from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2_contingency

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.spec.patients import Patients
from tests.methods.running import run_trials, shares
from tests.methods.support import arms_of, trial_of


def started(balls, batch=1, **design):
    design = {"method": "drop_the_loser", "initial_balls": balls} | design
    trial = trial_of(design, arms=arms_of(*[1] * len(balls)))
    return trial, Allocator.start(trial.method, batch), Patients.one(trial, {}, None, batch)


def recursion(balls, immigration, depth=200):
    later = recursion(balls + 1, immigration, depth - 1) if depth else 0
    return (balls + immigration * later) / (balls.sum() + immigration)


@pytest.mark.parametrize("immigration", [0.01, 1, 100])
@pytest.mark.parametrize("balls", [[0, 0], [0, 1], [5, 0, 2], [511, 0], [512, 0], [1_000_000, 3]])
def test_probabilities_follow_the_recursion(balls, immigration):
    _, allocator, patient = started(balls, immigration_balls=immigration)
    assert_allclose(
        allocator.probabilities(patient)[:, 0], recursion(np.array(balls), immigration), rtol=1e-12
    )


def physical_urn(balls, immigration, rates, patients, rng):
    urn = [None] * immigration + [arm for arm, number in enumerate(balls) for _ in range(number)]
    assigned = [0] * len(balls)
    while sum(assigned) < patients:
        ball = urn[int(rng.random() * len(urn))]
        if ball is None:
            urn += range(len(balls))
            continue
        assigned[ball] += 1
        if rng.random() >= rates[ball]:
            urn.remove(ball)
    return *assigned, *map(urn.count, range(len(balls)))


@pytest.mark.parametrize(
    ("balls", "immigration", "rates"), [([1, 1], 1, [0.7, 0.2]), ([0, 2, 1], 3, [0.1, 0.5, 0.8])]
)
def test_assignments_and_balls_have_the_law_of_the_physical_urn(balls, immigration, rates):
    runs, rng = 10_000, np.random.default_rng(2)
    physical = Counter(physical_urn(balls, immigration, rates, 3, rng) for _ in range(runs))
    state = run_trials(started(balls, immigration_balls=immigration)[0], rates, 3, runs).state
    ours = Counter(map(tuple, np.vstack([state.tally.assigned[:, 0], state["balls"][:, 0]]).T.tolist()))
    table = np.array([[physical[end], ours[end]] for end in physical | ours])
    common = table.sum(1) >= 20
    assert chi2_contingency(np.vstack([table[common], table[~common].sum(0)])).pvalue > 0.001


def test_manual_assignment_takes_the_fewest_immigrations_and_a_success_returns_the_ball():
    _, allocator, patient = started([1, 3])
    first = np.array([0])
    for expected in ([0, 3], [0, 4]):
        allocator.assign(patient, first)
        assert allocator.state["balls"].ravel().tolist() == expected
    for value in (0.0, 1.0):
        allocator.observe(patient, first, np.array([value]))
    assert allocator.state["balls"].ravel().tolist() == [1, 4]


def test_largest_spare_draw_ends():
    _, allocator, patient = started([0, 0])
    allocator.assign(patient, np.array([0]), np.array([1 - 2.0**-53]))
    assert 10 < allocator.state["balls"].max() < 25


def test_closed_arm_is_as_if_it_were_not_there():
    trial, three, patient = started([2, 7, 1], batch=20)
    three.close(np.array([False, True, False])[:, None, None])
    three.assign(patient, np.ones(20, dtype=np.intp))
    three.observe(patient, np.ones(20, dtype=np.intp), np.ones(20))
    run_trials(trial, [0.7, 0.9, 0.4], 50, 20, allocator=three)
    two = run_trials(started([2, 1])[0], [0.7, 0.4], 50, 20)
    assert (three.state["balls"][[0, 2]] == two.state["balls"]).all()


def test_limit_and_variance_are_ivanovas():
    first = shares(run_trials(started([1, 1])[0], [0.6, 0.2], 1000, batch=500))[0, 0]
    # The standard error is 0.0005, and the few balls left in the urn bias the share by about 0.001.
    assert first.mean() == pytest.approx(0.8 / 1.2, abs=0.003)
    # A variance from 500 trials has a standard error of 6%. Randomized play-the-winner has 2.8 times this one.
    assert 1000 * first.var() == pytest.approx(0.4 * 0.8 * 0.8 / 1.2**3, rel=0.2)


@pytest.mark.parametrize(("guard", "limit"), [({"burn_in": 50}, 0.2), ({"min_probability": 0.35}, 0.35)])
def test_burn_in_keeps_the_limit_and_a_floor_above_it_replaces_it(guard, limit):
    allocator = run_trials(started([1, 1], **guard)[0], [0.8, 0.2], 800)
    assert allocator.state["balls"].min() >= 0
    assert shares(allocator)[1].mean() == pytest.approx(limit, abs=0.01)  # standard error under 0.002


def test_part_balls_are_refused():
    with pytest.raises(InvalidInput, match="whole"):
        started([1.5, 1])
