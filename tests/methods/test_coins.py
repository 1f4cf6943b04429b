"""The methods that use past assignments only: their formulas, and the limits of their imbalance."""

import numpy as np
import pytest

from app.common.errors import InvalidInput
from tests.methods.by_hand import Queue, assert_mean
from tests.methods.support import strata_of


def stationary_square(ahead):
    """E[D²] at an even count, by detailed balance, where `ahead(|D|)` is the leading arm's chance."""
    leads = np.arange(40)
    up = np.array([1, *map(ahead, leads[1:])])
    mass = np.cumprod([1, *(up[:-1] / (1 - up[1:]))])[::2]
    return (mass * leads[::2] ** 2).sum() / mass.sum()


@pytest.mark.parametrize(
    ("design", "ahead"),
    [
        ({"method": "big_stick", "limit": 4}, lambda lead: 0.5 * (lead < 4)),
        ({"method": "block_urn", "sets": 3}, lambda lead: (3 - lead) / (6 - lead) if lead < 3 else 0),
        ({"method": "efron"}, lambda lead: 1 / 3),
        ({"method": "adjustable_coin"}, lambda lead: 1 / (lead**2 + 1)),
    ],
)
def test_lead_reaches_its_stationary_law(design, ahead):
    assert_mean(Queue(design, batch=4000).run(100).lead ** 2, stationary_square(ahead))


@pytest.mark.parametrize("given", [None, [1 / 3] * 3])
def test_each_of_three_equal_strata_tends_to_the_adjustable_coin_of_power_three(given):
    design = {"method": "covariate_adjustable_coin", "stratum_probabilities": given}
    queue = Queue(design, batch=2000, **strata_of(3)).run(300)
    even = queue.counts.sum(0) % 2 == 0
    assert_mean(queue.lead[even] ** 2, stationary_square(lambda lead: 1 / (lead**3 + 1)))


@pytest.mark.parametrize(
    ("design", "ratios", "variance"),
    [
        ({"method": "complete"}, (2, 1), 2 / 9),  # binomial
        ({"method": "wei_coin"}, (1, 1), 1 / 12),  # Smith: 1/(4(1 + 2 rho))
        ({"method": "wei_coin", "rho": 2}, (1, 1), 1 / 20),
        ({"method": "urn_design"}, (1, 1), 1 / 12),  # Friedman's urn: (K − 1)²/(K²(K + 1))
        ({"method": "urn_design"}, (1, 1, 1), 1 / 9),
    ],
)
def test_share_converges_with_the_known_variance(design, ratios, variance):
    excess = Queue(design, ratios, batch=2000).run(200).counts[0] - 200 * ratios[0] / sum(ratios)
    assert_mean(excess, 0)
    assert_mean(excess**2 / 200, variance)


@pytest.mark.parametrize(
    ("design", "furthest"),
    [
        ({"method": "permuted_blocks"}, 8 / 3),  # a block of 12 that opens with four or eight alike
        ({"method": "block_urn"}, 2),
        ({"method": "efron", "p": 0.95, "p_ahead": 0.2}, 5),  # complete randomization has an sd of 8
    ],
)
def test_unequal_share_converges(design, furthest):
    counts = Queue(design, (2, 1), batch=200).run(301).counts
    assert np.abs(counts[0] - 301 * 2 / 3).max() <= furthest


@pytest.mark.parametrize("method", ["block_urn", "urn_design"])
def test_closed_arm_is_as_if_it_were_not_there(method):
    history = [0, 1] * 5 + [0]
    closed = Queue({"method": method}, (1, 1, 1)).give(2).close(2).give(*history)
    assert closed.chances() == pytest.approx([*Queue({"method": method}).give(*history).chances(), 0])


def test_given_stratum_probabilities_set_the_power():
    design = {"method": "covariate_adjustable_coin", "stratum_probabilities": [0.2, 0.8]}
    queue = Queue(design, **strata_of(2)).give(0, 0, 0, group="0").give(1, 1, group="1")
    assert queue.chances(group="0")[0] == pytest.approx(1 / (3**5 + 1))
    assert queue.chances(group="1")[1] == pytest.approx(1 / (2**1.25 + 1))


def test_efron_takes_each_of_its_three_chances():
    queue = Queue({"method": "efron", "p": 0.9, "p_ahead": 0.3, "p_tied": 0.6}, (4, 2))
    assert [queue.give(arm).chances()[0] for arm in (1, 0, 0, 0)] == [0.9, 0.9, 0.6, 0.3]


@pytest.mark.parametrize(
    "design",
    [
        {"method": "block_urn"},
        {"method": "big_stick"},
        {"method": "wei_coin", "rho": 40},
        {"method": "adjustable_coin", "a": 100},
        {"method": "covariate_adjustable_coin", "stratum_probabilities": [1e-6, 1]},
    ],
)
def test_lead_of_a_million_forces_the_other_arm(design):
    queue = Queue(design, **strata_of(2))
    queue.counts[0] = 1e6
    assert queue.chances(group="0").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("design", "ratios", "field"),
    [
        ({"method": "efron", "p": 0.6}, (2, 1), "design.p"),
        ({"method": "efron", "p": 0.6}, (1, 2), "design.p_ahead"),
        ({"method": "efron"}, (1, 1, 1), "arms"),
        ({"method": "big_stick"}, (2, 1), "arms"),
        ({"method": "block_urn", "sets": 0}, (1, 1), "design.sets"),
        ({"method": "urn_design", "initial_balls": 0, "added_balls": 0}, (1, 1), "design.added_balls"),
        ({"method": "covariate_adjustable_coin", "stratum_probabilities": [0.5]}, (1, 1), "design.stratum_"),
        (
            {"method": "covariate_adjustable_coin", "stratum_probabilities": [0.5] * 2},
            (1, 1),
            "design.stratum_",
        ),
    ],
)
def test_undefined_designs_are_refused(design, ratios, field):
    with pytest.raises(InvalidInput, match=f"^{field}"):
        Queue(design, ratios)
