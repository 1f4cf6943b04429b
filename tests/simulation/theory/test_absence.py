"""Every figure is a number, or is null with a reason."""

import numpy as np
import pytest

from app.methods.registry import METHODS
from app.simulation.theory import theory_of
from app.simulation.theory.registry import THEORIES
from tests.simulation.theory.cases import CONTINUOUS, case, design_of, factors, theory, values
from tests.support.refusals import refusals

URN, CHAIN = design_of("randomized_play_the_winner"), design_of("play_the_winner")
REGRESSION = design_of("cara", target="urn", model="regression")
AGE = {
    "covariates": [{"name": "age", "min": 0, "max": 90, "cuts": [50]}, {"name": "sex", "levels": ["f", "m"]}],
    "sites": ["north", "south"],
    "strata": ["age", "sex"],
}


def test_every_method_has_a_theory():
    assert set(THEORIES) == set(METHODS.values())


def cases_of(design, rng):
    for arms in (2, 3):
        usual = rng.uniform(0.1, 0.6, (arms, 4))
        for sds in (None, [1, 2, 3][:arms], [0] * arms):
            outcome = CONTINUOUS if sds else {"type": "binary"}
            if refusals(design, AGE | {"arms": "ABC"[:arms], "outcome": outcome}):
                continue
            for means, options in [
                (usual, {}),
                (usual, {"missing": 0.4, "delayed": True, "varies_within_strata": True}),
                (rng.choice([0, 1, 0.5, 1e-8], (arms, 4)), {"probabilities": [0, 1e-300, 0.5, 0.5]}),
            ]:
                yield case(design, means, sds=sds, spec=AGE, **options)


@pytest.mark.parametrize("name", METHODS)
def test_every_example_gives_numbers_or_a_reason(name):
    rng, with_limit = np.random.default_rng(1), 0
    for example in METHODS[name].examples:
        for trial, truth in cases_of(design_of(name, **example), rng):
            found = theory_of(trial, truth)
            with_limit += found.allocation is not None
            for part in (found, *found.strata):
                figures = (part.allocation, part.variance, part.lower_bound)
                assert bool(part.reason) == (None in figures)
                assert all(np.isfinite(values(figure)).all() for figure in figures if figure)
                assert (
                    values(part.allocation).sum() == pytest.approx(1) if part.allocation else not any(figures)
                )
                if part.variance and part.lower_bound and name != "functional_urn":
                    assert (values(part.variance) >= values(part.lower_bound) * (1 - 1e-6) - 1e-9).all()
    assert with_limit


@pytest.mark.parametrize(
    ("design", "means", "options", "words"),
    [
        (CHAIN, (0.6, 0.4), {"delayed": True}, "before the next patient"),
        (CHAIN, (1, 1), {}, "trapped"),
        (URN, (1, 0.5), {}, "never add balls"),
        (URN, (0.6, 0.4), {"missing": 1}, "ever arrives"),
        (URN | {"min_probability": 0.45}, (0.6, 0.4), {}, "floor"),
        (design_of("thompson"), (0.5, 0.5), {}, "tie"),
        (design_of("erade", target="best"), (0.6, 0.4), {}, "worse arm"),
        (design_of("dbcd", target="rsihr"), (0, 0.4), {}, "0 or 1"),
        (
            design_of("dbcd", target="odds", gamma=20, cap=1.1, min_probability=0.2),
            (0.9, 0.8, 0.1),
            {},
            "cap",
        ),
        (design_of("dbcd", target="neyman"), (3, 4), {"sds": (1, 2), "varies_within_strata": True}, "varies"),
        (REGRESSION, [(0.2, 0.5, 0.5, 0.2), (0.5,) * 4], {"spec": factors(2, 2)}, "cannot fit"),
        (REGRESSION, [(0.2, 0.2, 0.5, 0.5), (0.5,) * 4], {"spec": AGE}, "cannot fit"),
    ],
)
def test_no_limit(design, means, options, words):
    found = theory(design, means, **options)
    assert (found.allocation, found.variance, found.lower_bound, found.failures) == (None,) * 4
    assert words in found.reason


@pytest.mark.parametrize(
    ("design", "means", "options", "share", "words"),
    [
        (URN, (0.75, 0.75), {}, 0.5, "λ ≥ 1/2"),
        (design_of("thompson", min_probability=0.1), (0.6, 0.4, 0.5), {}, 0.8, "best arm"),
        (design_of("dbcd", target="urn", min_probability=0.3), (0.9, 0.4), {}, 0.7, "floor"),
        (
            REGRESSION,
            [(0.2, 0.5, 0.5, 0.8), (0.5,) * 4],
            {"spec": factors(2, 2)},
            (5 / 13 + 1 + 5 / 7) / 4,
            "regression",
        ),
        (URN, np.full((20, 2000), 0.3), {"spec": factors(40, 50)}, 0.05, "too many"),
    ],
)
def test_a_limit_without_a_variance(design, means, options, share, words):
    found = theory(design, means, **options)
    assert (found.allocation["A"], found.variance) == (pytest.approx(share), None)
    assert words in found.reason


def test_a_stratum_that_fails_leaves_the_others():
    found = theory(URN, [(0.6, 0.9), (0.4, 0.8)])
    assert found.strata[0].variance["A"] == pytest.approx(2 * 0.72)
    assert (found.strata[1].variance, found.variance) == (None, None)


def test_a_stratum_that_never_occurs_counts_for_nothing():
    found = theory(URN, [(1, 0.6), (1, 0.4)], [0, 1])
    assert found.variance["A"] == pytest.approx(0.72)
    assert "probability 0" in found.strata[0].reason


def test_a_limit_that_no_real_trial_comes_near_says_so():
    # λ is the sum of the two success rates less 1: 0.499 here, and 0 below.
    assert "far less" in str(theory(URN, [0.657, 0.842]).notes)
    assert "far less" not in str(theory(URN, [0.6, 0.4]).notes)
