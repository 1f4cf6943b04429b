import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from app.analysis.monitoring.boundaries import DECISIONS, boundaries, decide
from app.analysis.monitoring.power import PowerCurve
from app.simulation.planning import PowerRequest, planned_boundaries, power_of
from app.spec.monitoring import Monitoring

KEYS = ("alpha", "sided", "spending", "parameter")


def cases(name):
    return json.loads((Path(__file__).parents[2] / "reference" / f"{name}.json").read_text())["cases"]


def bounds_at(fractions, final=True, **keys):
    plan = Monitoring.parse(keys)
    return boundaries(plan, plan.alpha, fractions, final)


@pytest.mark.parametrize("case", cases("boundaries"))
def test_reference_efficacy_bounds(case):
    found = bounds_at(case["looks"], **{key: case[key] for key in KEYS})
    for value, expected in zip(found.critical_values, case["critical_values"], strict=True):
        assert value > 7.5 if expected is None else value == pytest.approx(expected, abs=1e-4)
    assert found.cumulative_alpha == pytest.approx(case["cumulative_alpha"], rel=1e-6)


@pytest.mark.parametrize("case", cases("futility"))
def test_reference_futility_bounds(case):
    futility = {"beta": case["beta"], "spending": case["beta_spending"], "parameter": case["beta_parameter"]}
    keys = {key: case[key] for key in KEYS} | {"looks": case["information"], "futility": futility}
    found = planned_boundaries(Monitoring.parse(keys))
    for key in ("critical_values", "futility_bounds", "drift", "inflation_factor"):
        assert getattr(found, key) == pytest.approx(case[key], abs=1e-4)


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock"])
@pytest.mark.parametrize("first", [0.1, 0.5, 0.999999])
def test_a_look_one_patient_in_a_million_later_spends_its_share(first, spending):
    found = bounds_at([first, first + 1e-6], False, sided=1, alpha=0.025, spending=spending)
    (before, after), correlation = found.critical_values, np.sqrt(first / (first + 1e-6))
    sd = np.sqrt(1 - correlation**2)

    def crossing_first_now(z):
        return norm.pdf(z) * ndtr((before - correlation * z) / sd)

    chance, _ = quad(crossing_first_now, after, after + 20 * sd, epsabs=0)
    assert chance == pytest.approx(np.diff(found.cumulative_alpha)[0], rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "fractions", [[0.5, 0.99, 1], [0.3, 0.300001, 0.300002, 0.7, 0.999999, 1], [0.4, 0.6]]
)
def test_close_looks_and_a_short_trial_spend_exactly_alpha(fractions):
    found = bounds_at(fractions, spending="pocock")
    assert np.isfinite(found.critical_values).all()
    assert found.cumulative_alpha[-1] == 0.05
    crossed = np.maximum.accumulate(np.abs(walks(fractions)) >= found.critical_values[:, None]).mean(1)
    assert crossed == pytest.approx(found.cumulative_alpha, abs=3.5 * np.sqrt(0.05 * 0.95 / 400_000))


def walks(fractions, drift=0.0):
    times = np.array(fractions)[:, None]
    steps = (
        np.random.default_rng(1).normal(size=(len(times), 400_000)) * np.diff(times, axis=0, prepend=0) ** 0.5
    )
    return (steps.cumsum(0) + drift * times) / np.sqrt(times)


def test_futility_at_unplanned_looks_spends_beta_at_the_planned_drift():
    keys, fractions = (
        {"sided": 1, "futility": {"beta": 0.2, "spending": "power", "parameter": 1}},
        [0.2, 0.55],
    )
    found = bounds_at(fractions, False, **keys)
    assert found.drift == bounds_at([0.33, 0.67, 1], **keys).drift
    z = walks(fractions, found.drift)
    low, high = z <= found.futility_bounds[:, None], z >= found.critical_values[:, None]
    assert [low[0].mean(), (low[1] & ~low[0] & ~high[0]).mean()] == pytest.approx([0.04, 0.07], abs=0.0015)


def test_earlier_bounds_never_depend_on_later_looks():
    keys, fractions = {"sided": 1, "futility": {"beta": 0.1}}, [0.21, 0.5, 0.500001, 0.93, 0.97]
    whole = bounds_at(fractions, **keys)
    for count in range(1, 5):
        part = bounds_at(fractions[:count], False, **keys)
        assert part.critical_values.tolist() == whole.critical_values[:count].tolist()
        assert part.futility_bounds.tolist() == whole.futility_bounds[:count].tolist()


@pytest.mark.parametrize(
    "rule",
    [
        {"spending": "obrien_fleming"},
        {"spending": "power", "parameter": 0.01},
        {"spending": "power", "parameter": 20},
        {"spending": "hwang_shih_decani", "parameter": -40},
        {"spending": "hwang_shih_decani", "parameter": 20},
    ],
)
@pytest.mark.parametrize(("alpha", "beta"), [(1e-9, 1e-4), (0.49, 0.49)])
def test_extreme_plans_have_the_power_that_they_state(rule, alpha, beta):
    keys = {"alpha": alpha, "sided": 1, "looks": [1e-6, 0.5, 0.999999, 1], "futility": rule | {"beta": beta}}
    plan = Monitoring.parse(rule | keys)
    drift = boundaries(plan, alpha, plan.looks, True).drift
    assert sum(PowerCurve.of(plan, alpha).crossings(drift)) == pytest.approx(1 - beta, abs=2e-5)


def test_a_huge_drift_crosses_once():
    plan = Monitoring(spending="pocock", looks=[0.01, 1.0])
    first = ndtr(3 - boundaries(plan, 0.05, plan.looks, True).critical_values[0])
    assert PowerCurve.of(plan, 0.05).crossings(30) == pytest.approx([first, 1 - first], abs=1e-6)


def test_a_huge_drift_outgrows_an_early_futility_bound():
    plan = Monitoring.parse(
        {"sided": 1, "looks": [0.01, 1], "futility": {"beta": 0.2, "spending": "power", "parameter": 0.01}}
    )
    bound = boundaries(plan, 0.05, plan.looks, True).futility_bounds[0]
    curve = PowerCurve.of(plan, 0.05)
    # The first look has no efficacy bound, and every trial that passes it crosses at the second.
    assert curve.crossings(25) == pytest.approx([0, ndtr(2.5 - bound)], abs=1e-9)
    assert curve.drift_for(0.9999) == pytest.approx(10 * (bound + norm.ppf(0.9999)))


def test_a_power_that_needs_no_effect_has_no_sample_size():
    # Under the margin's null rates the score statistic's sd is well above 1, so over half cross by chance.
    plan = {"alpha": 0.49, "sided": 1, "spending": "pocock", "statistic": "score", "margin": 0.9}
    trial = {
        "id": "lax",
        "arms": ["a", "b"],
        "outcome": {"type": "binary"},
        "sample_size": 40,
        "design": {"method": "play_the_winner"},
        "monitoring": plan | {"looks": [0.01, 0.02, 0.99, 1]},
    }
    request = PowerRequest.parse({"trial": trial, "response": {"a": 0.8, "b": 0}, "power": 0.5})
    [found] = power_of(request).comparisons
    assert found.power > 0.5
    assert found.sample_size is None
    assert "any size" in found.reason


@pytest.mark.parametrize(
    ("sided", "futility", "final", "expected"),
    [
        (2, -np.inf, False, "efficacy continue harm continue"),
        (2, -np.inf, True, "efficacy no_difference harm no_difference"),
        (1, -np.inf, False, "efficacy continue continue continue"),
        (1, 0.5, False, "efficacy futility futility continue"),
        (1, 0.5, True, "efficacy no_difference no_difference no_difference"),
    ],
)
def test_decisions(sided, futility, final, expected):
    codes = decide(np.array([2, 0, -2, np.nan]), 2.0, futility, sided=sided, final=final)
    assert [DECISIONS[code] for code in codes] == expected.split()
