"""The batched engine against a plain loop that takes one trial at a time, as the live service does."""

from collections import Counter, defaultdict
from itertools import product

import numpy as np
import pytest

from app.methods.allocator import Allocator, choose
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from app.simulation.cohorts import PatientSource
from app.simulation.expected import true_means
from app.simulation.population import Population
from app.simulation.streams import Part, Purpose, Stream
from app.simulation.study import Study
from app.spec.patients import Patients
from tests.simulation.studies import AGE, BY_SEX, SEX, near, run, scenario_of, trial_of
from tests.support.client import definition
from tests.support.designs import designs_of


def figures_of(trial, scenario, part):
    population = Population.of(trial, scenario)
    return Study(trial.method, population, true_means(population), trial.monitoring).figures(
        part, lambda step: None
    )


def plain_loop(trial, scenario, part):
    """The arms given in a part of one trial, its patients, and its tally."""
    [cohort] = PatientSource(Population.of(trial, scenario), part).cohorts(trial.sample_size)
    draws, spares = (
        Stream(scenario.seed, part, purpose).uniform(trial.sample_size)
        for purpose in (Purpose.DRAWS, Purpose.SPARE_DRAWS)
    )
    allocator, waiting, arms = Allocator.start(trial.method), defaultdict(list), []
    for step in cohort.steps:
        patient = Patients(
            1, np.arange(1), cohort.stratum[step], cohort.levels[:, step], cohort.values[:, step]
        )
        arm = choose(allocator.probabilities(patient), draws[step])
        memo = allocator.assign(patient, arm, spares[step] if trial.method.uses_spare_draw else None)
        if cohort.reported is None or cohort.reported[step, 0]:
            due = step if cohort.due is None else cohort.due[step, 0]
            waiting[due].append((patient, arm, cohort.outcomes[step, arm[0]].astype(float), memo))
        for outcome in waiting.pop(step, []):
            allocator.observe(*outcome)
        arms.append(int(arm[0]))
    assert not waiting
    return np.array(arms), cohort, allocator.state.tally


def assert_same_as_plain_loop(trial, **options):
    response = {arm: 0.3 + 0.2 * position for position, arm in enumerate(trial.arm_names)}
    scenario = scenario_of(response=response, **options)
    found = figures_of(trial, scenario, Part(3, 6, 0, 6))
    arms, _, tally = plain_loop(trial, scenario, Part(3, 6, 4, 1))
    shares = np.cumsum(arms == 0) / np.arange(1, len(arms) + 1)
    assert found["allocation_over_time"][:, 0, 4] == pytest.approx(shares)
    means = np.where(tally.outcomes > 0, tally.observed(), np.nan)[..., 0]
    true = true_means(Population.of(trial, scenario))
    assert found["bias"][0, :, 4] == pytest.approx(means[1] - means[0] - true[1] + true[0], nan_ok=True)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_as_it_does_live(name, monkeypatch):
    monkeypatch.setattr("app.simulation.study.cohort_steps", lambda method, trials: 4)
    for changes in designs_of(name):
        trial = Trial.parse(definition(**changes, sample_size=18))
        assert_same_as_plain_loop(trial, delay={"mean": 3}, missing=0.2)


@pytest.mark.parametrize("options", [{}, {"missing": 0.6}, {"delay": 5}, {"delay": 1000}, {"drift": 0.3}])
def test_outcomes_arrive_as_in_a_plain_loop(options):
    design = {"method": "functional_urn", "reinforcement": "play_the_winner"}
    assert_same_as_plain_loop(trial_of(design, **BY_SEX), **options)


def test_balance_is_the_same_when_the_factors_are_the_strata():
    plain, stratified = (
        run(trial_of(covariates=[SEX, AGE], strata=strata)) for strata in ([], ["age", "sex"])
    )
    assert plain.imbalance == stratified.imbalance


def test_balance_and_guesses_match_a_count_by_hand():
    trial = trial_of(
        arms=["A", {"name": "B", "ratio": 2}], covariates=[SEX, AGE], strata=["sex"], sites=list("XYZ")
    )
    scenario = scenario_of(response={"A": [0.6, 0.2], "B": 0.4})
    found = figures_of(trial, scenario, Part(0, 3, 0, 3))
    arms, cohort, _ = plain_loop(trial, scenario, Part(0, 3, 1, 1))
    levels, seen, guessed = cohort.levels[..., 0], Counter(), 0

    def spread(chosen):
        return abs((arms[chosen] == 0).sum() - (arms[chosen] == 1).sum() / 2)

    for sex, arm in zip(levels[0], arms, strict=True):
        lead = seen[sex, 0] - seen[sex, 1] / 2
        guessed += 0.5 if lead == 0 else arm == (lead > 0)
        seen[sex, arm] += 1
    margins = [
        spread(row == level) for row, size in zip(levels, (2, 2, 3), strict=True) for level in range(size)
    ]
    cells = [spread((cell == levels.T).all(1)) for cell in product(range(2), range(2), range(3))]
    assert found["marginal_imbalance"][1] == pytest.approx(np.mean(margins))
    assert found["stratum_imbalance"][1] == pytest.approx(np.mean(cells))
    assert found["correct_guesses"][1] == pytest.approx(guessed / 40)
    assert found["worse_arm_share"][1] == pytest.approx((seen[0, 1] + seen[1, 0]) / 40)


def test_two_designs_meet_the_same_patients():
    scenario = {"response": {arm: [0.2, 0.7] for arm in "AB"}, "replications": 700, "delay": {"mean": 2}}
    designs = ["permuted_blocks", {"method": "interacting_urns", "borrowing": "model"}]
    first, second = (run(trial_of(design, **BY_SEX, sample_size=12), **scenario) for design in designs)
    assert first.histograms.failures == second.histograms.failures
    assert first.failures.mean == pytest.approx(second.failures.mean, rel=1e-12)


@pytest.mark.parametrize(("delay", "known"), [(0, 1), (1, 0), ({"mean": 3}, 1 / 4)])
def test_the_second_patient_feels_the_first_outcome_only_if_it_has_arrived(delay, known):
    trial = trial_of("randomized_play_the_winner", sample_size=2)
    result = run(trial, response={"A": 1, "B": 0}, delay=delay, missing=0.2, replications=40_000)
    # Either outcome adds a ball for A, which raises its chance from 1/2 to 2/3.
    assert near(result.allocation["A"], 0.5 + 0.8 * known / 12)
