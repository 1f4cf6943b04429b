"""Figures against formulas."""

import json

import numpy as np
import pytest
from scipy import integrate, special, stats

from app.simulation.expected import true_means
from app.simulation.moments import Moments
from app.simulation.population import Population
from tests.simulation.studies import AGE, BY_SEX, SCORE, SEX, near, run, scenario_of, trial_of

BLOCKS = {"method": "permuted_blocks", "block_sizes": [4]}


def test_complete_randomization_is_binomial():
    result = run(trial_of(), replications=6000)
    counts = np.arange(41)
    assert near(result.allocation["A"], 0.5)
    assert near(result.failures, 20)
    assert near(result.correct_guesses, 0.5)
    assert near(result.imbalance.overall, stats.binom.pmf(counts, 40, 0.5) @ abs(2 * counts - 40))
    assert result.worse_arm_share.mean == pytest.approx(result.allocation["B"].mean)
    path = result.allocation_over_time
    # An sd from 6,000 trials has a relative error of 1/√12,000.
    assert path.arms["A"].sd == pytest.approx(0.5 / np.sqrt(path.patients), rel=4 / 12_000**0.5)
    histogram = result.histograms.failures
    expected = 6000 * np.diff(stats.binom.cdf(histogram.edges, 40, 0.5))
    assert sum(histogram.counts) == 6000
    assert (abs(histogram.counts - expected) < 4 * np.sqrt(expected) + 2).all()


def test_blocks_of_four_are_guessed_17_times_in_24():
    result = run(trial_of(BLOCKS))
    assert near(result.correct_guesses, 17 / 24)
    assert result.imbalance.overall.mean == result.allocation["A"].sd == 0
    assert result.imbalance.marginal is result.imbalance.stratum is result.mean_response is None


@pytest.mark.parametrize(
    ("trial", "right"),
    [
        (trial_of(arms=["A", {"name": "B", "ratio": 3}]), 3 / 4),
        (trial_of(BLOCKS), 17 / 24),
        # The urn holds one ball of each arm, and then every outcome adds one of A: (n + 1)/(n + 2).
        (trial_of("randomized_play_the_winner"), np.mean([(n + 1) / (n + 2) for n in range(40)])),
    ],
)
def test_the_likeliest_arm_is_guessed_as_often_as_its_chance(trial, right):
    assert run(trial, response={"A": 1, "B": 0}).likeliest_arm_guesses.mean == pytest.approx(right, abs=0.002)


def test_guessing_the_arm_behind_understates_what_an_adaptive_design_gives_away():
    result = run(trial_of("interacting_urns", sample_size=100), response={"A": 0.6, "B": 0.75})
    assert (
        result.correct_guesses.mean
        < 0.5
        < 1 - result.correct_guesses.mean
        < result.likeliest_arm_guesses.mean
    )


def test_power_and_coverage_are_those_of_the_t_distribution():
    result = run(trial_of(BLOCKS, outcome=SCORE), response={"A": 5, "B": 4}, sd=2, replications=10_000)
    statistic = stats.nct(38, 1 / (2 * (2 / 20) ** 0.5))
    assert near(
        result.rejection_rate, statistic.sf(stats.t.isf(0.025, 38)) + statistic.cdf(stats.t.ppf(0.025, 38))
    )
    assert near(result.strata[0].coverage["B"], 1 - 2 * stats.t.sf(1.959964, 38))
    assert near(result.strata[0].bias["B"], 0)
    assert near(result.estimation_error, 2 * (2 / 20) ** 0.5 * (2 / np.pi) ** 0.5)
    assert near(result.mean_response, 4.5)
    assert sum(result.histograms.mean_response.counts) == sum(result.histograms.z["B"].counts) == 10_000


def test_the_level_is_split_among_the_comparisons():
    trial = trial_of(BLOCKS | {"block_sizes": [3]}, arms=list("ABC"), outcome=SCORE, sample_size=60)
    result = run(trial, response=dict.fromkeys("ABC", 0), replications=10_000)
    assert [rejection.arm for rejection in result.rejections] == ["B", "C"]
    assert all(near(r.rate, 0.025) for r in result.rejections)


def test_laws_and_drift_set_the_failures():
    scenario = {"covariates": {"sex": {"M": 0.2, "f": 0.8}}, "response": {"A": [0.1, 0.6], "B": 0.3}}
    result = run(trial_of(**BY_SEX), **scenario, drift=0.2, missing=0.5)
    assert near(result.failures, 40 * (1 - (0.2 + 0.3) / 2 - 0.1))
    assert "drift" in result.theory.reason


def test_random_rates_are_drawn_per_trial_and_stratum():
    result = run(trial_of(**BY_SEX), response={arm: {"beta": [2, 6]} for arm in "AB"}, replications=8000)
    assert near(result.failures, 30)
    # Two patients share a rate with chance 1/4, and a rate's variance is 1/48.
    assert result.failures.sd**2 == pytest.approx(40 * 3 / 16 + 40 * 39 / 4 / 48, rel=4 * (2 / 8000) ** 0.5)
    assert near(result.strata[0].bias["B"], 0)


def test_a_regression_is_averaged_over_the_truncated_normal():
    trial, age = trial_of(covariates=[AGE, SEX], strata=["age"]), stats.truncnorm(-2, 1, 60, 20)
    response = {"A": 0.5, "B": {"intercept": -3, "slopes": {"age": 0.05, "sex": {"M": 1}}}}
    scenario = {"response": response, "covariates": {"age": {"mean": 60, "sd": 20}}}

    def rate(low, high):
        mass, _ = integrate.quad(
            lambda x: special.expit(0.05 * x - np.array([3, 2])).mean() * age.pdf(x), low, high
        )
        return mass / (age.cdf(high) - age.cdf(low))

    means = true_means(Population.of(trial, scenario_of(**scenario)))
    assert means[1] == pytest.approx([rate(20, 50), rate(50, 80)], abs=1e-4)
    assert near(run(trial, **scenario).failures, 40 * (1 - (0.5 + rate(20, 80)) / 2))


def test_outcomes_are_clipped_and_judged_against_the_clipped_mean():
    result = run(trial_of(outcome=SCORE | {"min": 0}), response={"A": 0, "B": 20}, sd=[3, 1])
    assert near(result.mean_response, (3 / (2 * np.pi) ** 0.5 + 20) / 2)
    assert near(result.strata[0].bias["B"], 0)


def test_what_does_not_exist_is_null():
    result = run(trial_of(**BY_SEX, outcome=SCORE), covariates={"sex": [1, 0]}, missing=1, replications=1)
    document = json.loads(json.dumps(result.model_dump(), allow_nan=False))
    assert document["strata"][1]["allocation"] == {"A": None, "B": None}
    assert document["strata"][0]["bias"] == {"B": None}
    assert document["estimation_error"] is None
    assert document["rejection_rate"] == {"mean": 0, "sd": None, "se": None}


def test_merged_moments_are_those_of_all_trials():
    figures = 1e6 + np.random.default_rng(1).normal(size=(2, 100))
    figures[1, :40] = np.nan
    merged = Moments.of(figures[:, :30]) + Moments.of(figures[:, 30:55]) + Moments.of(figures[:, 55:])
    assert merged.mean == pytest.approx(np.nanmean(figures, 1), rel=1e-14)
    assert merged.figures()[1].se == pytest.approx(stats.sem(figures[1, 40:]))
