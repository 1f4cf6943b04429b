"""Published figures and closed forms. The two-arm formulas are those of Zhang's survey."""

import numpy as np
import pytest

from tests.simulation.theory.cases import design_of, factors, theory, values

FUNCTIONAL = design_of("functional_urn", reinforcement="play_the_winner")
RATES = [(0.6, 0.4), (0.2, 0.7), (0.05, 0.1)]


@pytest.mark.parametrize(
    ("design", "variance"),
    [
        (design_of("play_the_winner"), 0.24),
        (design_of("drop_the_loser"), 0.24),
        (design_of("erade", target="urn"), 0.24),
        (design_of("dbcd", target="urn"), 0.336),
        (design_of("dbcd", target="urn", gamma=0), 0.72),
        (design_of("randomized_play_the_winner"), 0.72),
        (FUNCTIONAL, 0.72),
        (design_of("estimation_adjusted_urn", target="urn"), 1.68),
    ],
)
def test_designs_that_share_the_urn_limit(design, variance):
    found = theory(design, (0.6, 0.4))
    assert found.allocation == pytest.approx({"A": 0.6, "B": 0.4})
    assert found.variance == pytest.approx({"A": variance, "B": variance})
    assert found.lower_bound == pytest.approx({"A": 0.24, "B": 0.24})
    assert found.failures == pytest.approx(480)
    assert found.reason is None


@pytest.mark.parametrize("rates", RATES)
def test_two_arm_closed_forms(rates):
    first, second = 1 - np.array(rates)
    product, total = first * second, first + second
    least = product * (2 - total) / total**3
    for design, variance in [
        (design_of("play_the_winner"), least),
        (design_of("drop_the_loser"), least),
        (design_of("randomized_play_the_winner"), product * (5 - 2 * total) / ((2 * total - 1) * total**2)),
        (design_of("dbcd", target="urn", gamma=1.5), least + 2 * product / (4 * total**3)),
    ]:
        found = theory(design, rates)
        assert (found.allocation["A"], found.variance["A"]) == pytest.approx((second / total, variance))
        assert found.lower_bound["A"] == pytest.approx(least)


def test_the_bound_for_neyman_allocation_of_normal_outcomes():
    found = theory(design_of("erade", target="neyman"), (3, 5), sds=(1, 2))
    assert (found.allocation["A"], found.lower_bound["A"]) == pytest.approx((1 / 3, 1 * 2 / (2 * 3**2)))


@pytest.mark.parametrize(
    ("method", "rates", "variance"),
    [("play_the_winner", (0.6, 0.5, 0.4), 0.74), ("randomized_play_the_winner", (0.45, 0.4, 0.35), 1.95)],
)
def test_estimates_and_reinforcements_covary(method, rates, variance):
    """The corrected values of an independent calculation; as printed, the formulas give 0.53 and 1.19."""
    assert theory(design_of(method, alpha=1), rates).variance["A"] == pytest.approx(variance, abs=0.005)


@pytest.mark.parametrize("method", ["play_the_winner", "randomized_play_the_winner"])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_bound_is_the_delta_method_on_the_limit(method, missing):
    rates, design = np.array([0.45, 0.4, 0.2]), design_of(method, alpha=2)
    above, below = (
        np.array(
            [values(theory(design, rates + step, missing=missing).allocation) for step in sign * np.eye(3)]
        )
        for sign in (1e-5, -1e-5)
    )
    found = theory(design, rates, missing=missing)
    errors = rates * (1 - rates) / (values(found.allocation) * (1 - missing))
    assert values(found.lower_bound) == pytest.approx(errors @ ((above - below) / 2e-5) ** 2, rel=1e-5)


def test_sepsicool():
    size = {"sample_size": 450}
    assert theory(FUNCTIONAL, [(0.657, 0.657), (0.842, 0.406)], spec=size).failures == pytest.approx(
        146.5, abs=0.05
    )
    ignoring = theory(FUNCTIONAL, (0.657, (0.842 + 0.406) / 2), spec=size, varies_within_strata=True)
    assert ignoring.failures == pytest.approx(161.4, abs=0.05)


def test_the_functional_urn_with_known_rates_is_labelled():
    found = theory(FUNCTIONAL, [(0.5, 0.3), (0.3, 0.6)])
    assert [stratum.variance["A"] for stratum in found.strata] == pytest.approx([0.58, 0.62], abs=0.005)
    assert any("understates" in note for note in found.notes)


def test_strata_combine_with_their_random_sizes():
    found = theory(design_of("erade", target="urn"), [(0.6, 0.4), (0.4, 0.6)], [0.25, 0.75])
    assert [stratum.variance["A"] for stratum in found.strata] == pytest.approx([0.24 / 0.25, 0.24 / 0.75])
    assert found.allocation["A"] == pytest.approx(0.45)
    assert found.variance["A"] == pytest.approx(0.24 + 0.25 * 0.75 * 0.2**2)


def test_up_and_down_is_in_detailed_balance():
    rates = np.array([0.95, 0.8, 0.6, 0.3])
    shares = values(theory(design_of("up_and_down", quantile=0.25), rates).allocation)
    assert shares[1:] * (1 - rates[1:]) == pytest.approx(shares[:-1] * rates[:-1] / 3)


def test_a_missing_outcome_drops_a_ball():
    found = theory(design_of("drop_the_loser"), (0.75, 0.5), missing=0.2)
    assert (found.allocation["A"], found.variance["A"]) == pytest.approx((0.6, 0.24))
    assert found.lower_bound["A"] < 0.24


@pytest.mark.parametrize(
    ("design", "overall", "in_stratum"),
    [
        (design_of("complete"), 1 / 4, 1),
        (design_of("wei_coin"), 1 / 12, 1 / 3),
        (design_of("efron"), 0, 0),
        (design_of("efron", p=0.5), 1 / 4, 1),
        (design_of("atkinson", interactions=True), 1 / 20, 1 / 5),
        (design_of("atkinson"), 1 / 20, None),
        (design_of("hu_hu"), 0, 0),
        (design_of("minimization"), 0, None),
        (design_of("minimization", p=0.5), 1 / 4, 1),
    ],
)
def test_balancing_methods(design, overall, in_stratum):
    found = theory(design, np.full((2, 4), 0.5), spec=factors(2, 2))
    assert found.variance["A"] == pytest.approx(overall)
    assert (found.strata[0].variance or {}).get("A") == pytest.approx(in_stratum)
