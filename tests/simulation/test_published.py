"""Against an independent simulation of the papers' settings, whose figures are rounded as written here."""

import pytest

from tests.simulation.studies import BY_SEX, near, run, trial_of

REPLICATIONS = 1500
FIVE = {"covariates": [{"name": "group", "levels": list("12345")}], "strata": ["group"], "sample_size": 200}
UNRELATED = {"A": [0.9, 0.4, 0.6, 0.8, 0.2], "B": [0.45, 0.85, 0.75, 0.6, 0.95]}
CONSTANT = {"A": 0.5, "B": 0.1}
VANISHING = {"method": "interacting_urns"}
SIMILARITY = VANISHING | {"borrowing": "similarity"}
FUNCTIONAL = {"method": "functional_urn", "reinforcement": "play_the_winner"}

VARIANCES = [
    ({"method": "play_the_winner"}, 0.236),
    ({"method": "drop_the_loser"}, 0.232),
    ({"method": "erade", "target": "urn"}, 0.241),
    ({"method": "dbcd", "target": "urn", "gamma": 2}, 0.340),
    ({"method": "dbcd", "target": "urn", "gamma": 0}, 0.69),
    ({"method": "randomized_play_the_winner"}, 0.70),
    ({"method": "estimation_adjusted_urn", "target": "urn"}, 1.30),
]
BORROWING = [
    ("complete", UNRELATED, "worse_arm_share", 0.500),
    (SIMILARITY | {"initial_balls": 0}, UNRELATED, "worse_arm_share", 0.265),
    (SIMILARITY, UNRELATED, "worse_arm_share", 0.300),
    (VANISHING, UNRELATED, "worse_arm_share", 0.394),
    ("complete", CONSTANT, "estimation_error", 0.287),
    (VANISHING, CONSTANT, "estimation_error", 0.188),
    (SIMILARITY, CONSTANT, "estimation_error", 0.163),
]
# A variance from r trials has a relative error of √(2/r).
VARIANCE_TOLERANCE = 4 * (2 / REPLICATIONS) ** 0.5


@pytest.mark.parametrize(("design", "variance"), VARIANCES)
def test_variance_of_the_share(design, variance):
    share = run(trial_of(design, sample_size=1000), replications=REPLICATIONS).allocation["A"]
    assert 1000 * share.sd**2 == pytest.approx(variance, rel=VARIANCE_TOLERANCE)


@pytest.mark.parametrize(("design", "response", "figure", "expected"), BORROWING)
def test_interacting_urns(design, response, figure, expected):
    result = run(trial_of(design, **FIVE), response=response, replications=REPLICATIONS)
    assert near(getattr(result, figure), expected, reference_error=0.0003)


@pytest.mark.parametrize(
    ("spec", "cooling", "deaths"), [(BY_SEX, [0.842, 0.406], 150.1), ({}, (0.842 + 0.406) / 2, 161.4)]
)
def test_sepsicool(spec, cooling, deaths):
    trial = trial_of(FUNCTIONAL, **spec, sample_size=450)
    assert near(run(trial, response={"A": 0.657, "B": cooling}).failures, deaths, reference_error=0.1)


def test_variance_in_the_functional_urns_strata():
    trial = trial_of(FUNCTIONAL, **BY_SEX, sample_size=2000)
    result = run(trial, response={"A": [0.5, 0.3], "B": [0.3, 0.6]}, replications=REPLICATIONS)
    found = [2000 * stratum.allocation["A"].sd ** 2 for stratum in result.strata]
    assert found == pytest.approx([1.26, 1.50], rel=VARIANCE_TOLERANCE)
