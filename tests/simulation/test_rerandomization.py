from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from scipy.stats import hypergeom, logrank, rankdata

from app.jobs.worker import Worker
from app.methods.allocator import Allocator
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from app.simulation.history import ClosureStep, EnrollmentStep, History, OutcomeStep
from app.simulation.rerandomization import rerandomize
from app.simulation.streams import Part
from app.spec.patients import Patients
from scripts.error_rates import rejections_under_drift
from tests.simulation.studies import BY_SEX, scenario_of, trial_of
from tests.simulation.test_engine import plain_loop
from tests.simulation.test_follow_up import DEATH, EARLY, LEVELS
from tests.support.client import body, definition
from tests.support.designs import designs_of

REPEATS = 20_000
ONE_BLOCK = {"method": "permuted_blocks", "block_sizes": [12]}
ARMS, VALUES = [0] * 6 + [1] * 6, [1, 1, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0]


def history(trial, arms, values, covariates=None, delay=0):
    """The steps, the data, and the chance of these arms under the trial's method."""
    allocator, steps, chance = Allocator.start(trial.method), [], 1.0
    patients = [Patients.one(trial, known, None) for known in covariates or [{}] * len(arms)]
    for position in range(len(arms) + delay):
        if position < len(arms):
            chance *= allocator.probabilities(patients[position])[arms[position], 0]
            allocator.assign(patients[position], np.array([arms[position]]))
            steps.append(EnrollmentStep(patients[position]))
        if (due := position - delay) >= 0:
            allocator.observe(patients[due], np.array([arms[due]]), np.array([float(values[due])]))
            steps.append(OutcomeStep(due, values[due]))
    return steps, allocator.data(), chance


def close_to(p):
    return pytest.approx(p, abs=4 * (p * (1 - p) / REPEATS) ** 0.5)


@pytest.mark.parametrize(("plan", "sides"), [({}, 2), ({"sided": 1}, 1), ({"sided": 1, "margin": 0.2}, 1)])
def test_one_block_gives_fishers_exact_test(plan, sides):
    trial = trial_of(ONE_BLOCK, monitoring=plan | {"statistic": "score"})
    result = rerandomize(trial, *history(trial, ARMS, VALUES)[:2], REPEATS, 1)
    [found] = result.comparisons
    assert found.z == pytest.approx(0.5 / (7 / 12 * 5 / 12 / 3) ** 0.5)
    assert found.adjusted_p == found.p == close_to(sides * hypergeom.sf(4, 12, 7, 6))
    assert any("non-inferiority" in note for note in result.notes) == ("margin" in plan)


def test_an_urn_with_delay_matches_the_sum_over_all_assignments():
    trial = trial_of(
        "randomized_play_the_winner", monitoring={"statistic": "score", "min_outcomes": 2, "sided": 1}
    )
    values, observed = np.array([1, 1, 0, 1, 0, 1, 0]), (1, 1, 0, 0, 0, 1, 0)

    def evidence(arms):
        given = np.array(arms, dtype=bool)
        return np.corrcoef(given, values)[0, 1] if 2 <= given.sum() <= 5 else -1

    extreme = [arms for arms in product((0, 1), repeat=7) if evidence(arms) >= evidence(observed) - 1e-9]
    exact = sum(history(trial, arms, values, delay=1)[2] for arms in extreme)
    [found] = rerandomize(trial, *history(trial, observed, values, delay=1)[:2], REPEATS, 1).comparisons
    assert found.p == close_to(exact)


def test_strata_are_adjusted_by_the_maximum_on_any_number_of_workers():
    trial = trial_of(ONE_BLOCK, **BY_SEX, monitoring={"scope": "strata", "statistic": "score"})
    sexes = [{"sex": sex} for sex in "F" * 12 + "M" * 12]
    steps, tally, _ = history(trial, ARMS + ARMS[::-1], VALUES * 2, sexes)
    result = rerandomize(trial, steps, tally, REPEATS, 1)
    women, men = result.comparisons
    assert (women.stratum, women.z > 0, men.z) == ({"sex": "F"}, True, pytest.approx(-women.z))
    assert men.adjusted_p == close_to(1 - (1 - 2 * hypergeom.sf(4, 12, 7, 6)) ** 2)
    with ThreadPoolExecutor(2) as executor:
        assert rerandomize(trial, steps, tally, REPEATS, 1, executor) == result


def test_lower_is_better_keeps_the_sign_and_turns_the_side():
    trial = trial_of(ONE_BLOCK, outcome={"type": "continuous", "better": "lower"}, monitoring={"sided": 1})
    [found] = rerandomize(trial, *history(trial, ARMS, range(12, 0, -1))[:2], REPEATS, 1).comparisons
    assert found.z < 0
    assert found.p == close_to(1 / 924)


@pytest.mark.parametrize(
    ("arms", "values", "reason"), [(ARMS[:8], VALUES, "2 of the 5"), (ARMS, [1] * 12, "vary")]
)
def test_a_statistic_that_does_not_exist_has_a_reason(arms, values, reason):
    trial = trial_of(monitoring={})
    [found] = rerandomize(trial, *history(trial, arms, values)[:2], 19, 1).comparisons
    assert (found.z, found.p, found.adjusted_p) == (None, None, None)
    assert reason in found.reason


@pytest.mark.parametrize("name", METHODS)
def test_every_method_keeps_manual_arms_and_closures(name):
    trial = Trial.parse(definition(**next(iter(designs_of(name))), sample_size=8))
    _, cohort, _ = plain_loop(
        trial, scenario_of(response=dict.fromkeys(trial.arm_names, 0.5)), Part(0, 1, 0, 1)
    )
    steps = [ClosureStep(trial.cells(trial.arm_names[1], None))]
    for position in range(8):
        steps += [EnrollmentStep(cohort.patients(position, np.arange(1)), 1 if position == 2 else None)]
        steps += [OutcomeStep(position - 1, position % 2)] * (position > 0)
    tally = History.of(steps).redrawn(trial.method, 1, Part(0, 20, 0, 20), lambda _: None).tally
    assert (tally.assigned[1].sum(0) == 1).all()
    assert (tally.outcomes.sum((0, 1)) == 7).all()


def test_it_holds_its_level_under_drift_where_the_wald_test_does_not():
    wald, redrawn = rejections_under_drift(size=30, drift=0.85, trials=400, repeats=39)
    assert 0.01 < redrawn <= 0.05 + 2 * (0.05 * 0.95 / 400) ** 0.5
    assert wald > 0.05 + 4 * (0.05 * 0.95 / 400) ** 0.5


@pytest.mark.parametrize("outcome", [DEATH, LEVELS], ids=lambda outcome: outcome["type"])
def test_a_steered_trial_matches_the_sum_over_all_assignments(unit, outcome):
    """Through the service. The urn follows the early outcome, and the test is of the primary one."""
    design = {"method": "randomized_play_the_winner", "adapts_on": "early"}
    plan = {"looks": [1], "min_outcomes": 1, "sided": 1}
    changes = {
        "outcome": outcome | ({"events": 7} if outcome is DEATH else {}),
        "secondary_outcomes": [EARLY],
    }
    trial = unit.trial(**changes, design=design, strata=[], sample_size=7, monitoring=plan)
    early, ranks, observed = [1, 1, 0, 1, 0, 1, 0], np.array([2, 1, 0, 2, 1, 2, 0]), []
    times = ranks * 10 + np.arange(1, 8)
    for number in range(7):
        observed.append(int(trial.enroll(f"P{number}")["arm"] == "treatment"))
        body(trial.report(f"P{number}", ["failure", "success"][early[number]], outcome="early"), 201)
        time = {"time": int(times[number]), "event": True}
        trial.record(f"P{number}", time if outcome is DEATH else LEVELS["levels"][ranks[number]])
    trial.look(1)
    job = body(trial.statistician.post("/looks/1/rerandomizations", {"repeats": REPEATS}), 202)["id"]
    Worker(unit.service).run_one()
    result = body(unit.caller("statistician").get(f"/jobs/{job}"))["result"]

    def evidence(arms):
        given = np.array(arms, dtype=bool)
        if given.all() or not given.any():
            return -np.inf
        if outcome is DEATH:
            return -logrank(times[given], times[~given]).statistic
        return np.corrcoef(given, rankdata(ranks))[0, 1]

    urn = trial_of("randomized_play_the_winner")
    extreme = [arms for arms in product((0, 1), repeat=7) if evidence(arms) >= evidence(observed) - 1e-9]
    exact = sum(history(urn, arms, early)[2] for arms in extreme)
    [found] = result["comparisons"]
    # The trial's own draws are secret, so it can put everyone on one arm.
    assert found["p"] == (None if evidence(observed) == -np.inf else pytest.approx(exact, abs=0.02))
    assert any("each patient's early" in note for note in result["notes"])
