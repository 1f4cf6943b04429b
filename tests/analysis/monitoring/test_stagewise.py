from math import inf, sqrt

import numpy as np
import pytest
from scipy.stats import norm

from app.analysis.monitoring.boundaries import boundaries
from app.analysis.monitoring.stagewise import stagewise
from app.spec.monitoring import Monitoring

THIRDS = [1 / 3, 2 / 3, 1]


@pytest.mark.parametrize(
    ("spending", "looks", "z", "p", "drift", "ci"),
    [  # rpact 3.3.4, one-sided at 2.5%
        ("obrien_fleming", 2, 2.8, 0.002607, 3.426605, (1.023566, 5.828006)),
        ("pocock", 3, 2.5, 0.021905, 2.29921, (0.070578, 4.341987)),
    ],
)
def test_it_agrees_with_rpact(spending, looks, z, p, drift, ci):
    upper = boundaries(
        Monitoring(sided=1, alpha=0.025, spending=spending), 0.025, THIRDS, True
    ).critical_values
    found = stagewise(THIRDS[:looks], upper[:looks], [-inf] * looks, z)
    assert found.p_upper == pytest.approx(p, abs=2e-6)
    assert (found.drift, *found.ci) == pytest.approx((drift, *ci), abs=1e-3)


@pytest.mark.parametrize("z", [-3.5, 0, 4, 30, -700, 1e6])
@pytest.mark.parametrize("fractions", [[0.25], [0.01, 0.1, 0.25]])
def test_with_no_earlier_chance_to_stop_it_is_the_single_test(fractions, z):
    found = stagewise(fractions, [inf] * len(fractions), [-inf] * len(fractions), z, confidence=0.9)
    assert (found.p_upper, found.p_lower) == pytest.approx((norm.sf(z), norm.cdf(z)), rel=1e-6, abs=0)
    assert (found.drift, *found.ci) == pytest.approx(2 * (z + norm.ppf([0.5, 0.05, 0.95])), abs=1e-5)


def test_a_stop_at_the_lower_bound_mirrors_one_at_the_upper():
    upper = boundaries(Monitoring(), 0.05, THIRDS, True).critical_values
    high, low = (stagewise(THIRDS[:2], upper[:2], -upper[:2], z) for z in (2.8, -2.8))
    assert (low.p_two_sided, low.drift, *low.ci) == pytest.approx(
        (2 * high.p_upper, -high.drift, -high.ci[1], -high.ci[0])
    )
    assert stagewise(THIRDS, upper, -upper, -upper[-1]).p_two_sided == pytest.approx(0.05)


@pytest.mark.parametrize("z", [-2.5, 0.3, 30, -1e4])
def test_simulated_paths_end_higher_as_often_as_each_limit_says(z):
    fractions, upper, lower = np.array([0.01, 0.012, 0.02, 0.8]), [3.3, 3.1, inf, 2], [-3.3, -inf, -2, -2]
    found = stagewise(fractions, upper, lower, z)
    steps = np.random.default_rng(1).normal(size=(100_000, 4)) * np.sqrt(np.diff(fractions, prepend=0))
    for drift, chance in zip((found.drift, *found.ci), (0.5, 0.025, 0.975), strict=True):
        paths = (steps.cumsum(1) + drift * fractions) / np.sqrt(fractions)
        above, below = paths >= [*upper[:-1], z], paths < [*lower[:-1], z]
        higher = above[np.arange(len(paths)), (above | below).argmax(1)]
        assert higher.mean() == pytest.approx(chance, abs=4 * sqrt(chance * (1 - chance) / len(paths)))


@pytest.mark.parametrize("z", [inf, np.nan])
def test_a_z_that_is_no_number_is_refused(z):
    with pytest.raises(ValueError, match="finite"):
        stagewise([1], [2], [-2], z)
