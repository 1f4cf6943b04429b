"""Trials whose looks are timed by events, or whose allocation is steered by a secondary outcome."""

import numpy as np
import pytest
from scipy import stats

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.simulation import study
from app.simulation.calibration import CalibrationOptions, calibrate
from app.simulation.cohorts import PatientSource
from app.simulation.expected import true_means
from app.simulation.population import Population
from app.simulation.streams import Part
from tests.simulation.studies import AGE, BY_SEX, SCORE, near, run, scenario_of, trial_of

DEATH = {"type": "time_to_event", "better": "longer", "unit": "months"}
LEVELS = {"type": "ordinal", "levels": ["bad", "fair", "good"], "better": "higher"}
ONE_SIDED = {"looks": [0.5, 1], "sided": 1, "alpha": 0.025}
TIMES = {"response": {"A": {"median": 12}, "B": {"hazard_ratio": 0.7}}, "accrual": {"duration": 24}}
EARLY = {"name": "early", "type": "binary"}
STEERED = {"method": "dbcd", "target": "urn", "adapts_on": "early", "burn_in": 5}
STEERING = {"response": {"A": 0.3, "B": 0.6}, "delay": 3, "correlation": 0.7}


def survival_trial(events, size, design="permuted_blocks", **changes):
    return trial_of(design, **{"outcome": DEATH | {"events": events}, "sample_size": size} | changes)


def study_of(trial, **scenario):
    population = Population.of(trial, scenario_of(**scenario))
    return study.Study(trial.method, population, true_means(population), trial.monitoring)


def followed(trial, trials, **scenario):
    """The log and the board of some finished trials."""
    own, part = study_of(trial, **scenario), Part(0, trials, 0, trials)
    source = PatientSource(own.population, part)
    return own._run_followed(Allocator.start(trial.method, trials), source, part, [], lambda _: None)


def patients_of(trial, trials=100, **scenario):
    source = PatientSource(Population.of(trial, scenario_of(**scenario)), Part(0, trials, 0, trials))
    [cohort] = source.cohorts(trial.sample_size)
    return cohort


def test_power_and_look_times_are_those_of_rpact():
    """Version 3.3.4, with 10,000 trials. It gave the times to one decimal."""
    result = run(survival_trial(250, 500, monitoring=ONE_SIDED), **TIMES, replications=4000)
    first, last = result.looks
    assert near(result.rejection_rate, 0.798, (0.798 * 0.202 / 10_000) ** 0.5)
    assert near(first.rejection_rate, 0.162, (0.162 * 0.838 / 10_000) ** 0.5)
    for look, time in ((first, 18.0), (last, 27.4)):
        assert abs(look.time.mean - time) < 0.05 + 4 * look.time.se
    assert (first.events.mean, last.events.mean, last.patients.mean) == (125, 250, 500)
    assert first.patients.mean == pytest.approx(500 * first.time.mean / 24, abs=0.5)
    assert result.stopped_early.mean == pytest.approx(first.ended.mean)
    assert result.events.mean == pytest.approx(250 - 125 * first.ended.mean)
    absent = [result.failures, result.mean_response, result.estimation_error, result.false_rejection_rate]
    assert [*absent, result.strata[0].bias["B"], result.strata[0].coverage["B"]] == [None] * 6


def test_a_look_is_the_log_rank_test_of_what_is_known_at_its_event():
    trial = survival_trial(30, 80, monitoring={"looks": [0.5, 1], "spending": "pocock", "min_outcomes": 0})
    changes = {"response": {"A": {"median": 6}, "B": {"median": 15, "shape": 1.5}}, "dropout": {"median": 20}}
    log, board = followed(trial, 20, **TIMES | changes, missing=0.1)
    primary = patients_of(trial, 20, **TIMES | changes, missing=0.1).primary
    assert set(board.decided_at.ravel()) == {0, 1}
    for column, now in enumerate(log.now):
        arms, entries = log.final_data().patients.arm[:, column], (np.arange(80) + 0.5) * 24 / 80
        times, lost = primary.outcomes[np.arange(80), arms, column], primary.lost[:, column]
        until, known = np.minimum(lost, now - entries), (entries < now) & primary.reported[:, column]
        event = times <= until + 1e-9
        groups = [
            stats.CensoredData.right_censored(np.minimum(times, until)[own], ~event[own])
            for own in (known & (arms == 1), known & (arms == 0))
        ]
        assert board.z[0, 0, column] == pytest.approx(-stats.logrank(*groups).statistic)
        assert (event & known).sum() == [15, 30][board.decided_at[0, 0, column]]


@pytest.mark.parametrize(
    ("trial", "scenario"),
    [
        (survival_trial(20, 60, monitoring=ONE_SIDED | {"futility": {"beta": 0.2}}, **BY_SEX), TIMES),
        (survival_trial(40, 60, covariates=[AGE], monitoring=ONE_SIDED), TIMES | {"dropout": {"median": 15}}),
        (
            survival_trial(20, 60, STEERED, secondary_outcomes=[EARLY], monitoring=ONE_SIDED),
            TIMES | {"steering": STEERING, "missing": 0.1},
        ),
        (
            trial_of(STEERED, secondary_outcomes=[EARLY], monitoring={"spending": "pocock"}, sample_size=60),
            {"steering": STEERING, "delay": {"mean": 5}, "response": {"A": 0.3, "B": 0.7}},
        ),
    ],
)
def test_looking_afterwards_gives_the_trials_that_looking_at_each_step_does(monkeypatch, trial, scenario):
    own, part = study_of(trial, **scenario), Part(0, 60, 0, 60)
    afterwards = own.figures(part, lambda _: None)
    monkeypatch.setattr(study, "closes_arms", lambda *_: True)
    assert afterwards["stopped_early"].mean() > 0 or "dropout" in scenario
    for name, figure in own.figures(part, lambda _: None).items():
        assert afterwards[name] == pytest.approx(figure, nan_ok=True), name


def test_an_arm_that_crosses_gets_no_later_patient_and_the_others_go_on():
    trial = survival_trial(
        80, 150, arms=["A", "B", "C"], monitoring={"looks": [0.4, 1], "spending": "pocock"}
    )
    response = {"A": {"median": 6}, "B": {"hazard_ratio": 5}, "C": {"hazard_ratio": 1}}
    log, board = followed(trial, 30, **TIMES | {"response": response})
    arms, closed = log.final_data().patients.arm, board.decided_at[:, 0] == 0
    entries = log.entries[: len(arms), None]
    later = entries > log.look_times[0]
    assert (closed[0] & ~closed[1]).sum() > 15
    assert (((arms == 1) & later).any(0) == ~closed[0]).all()
    assert (((arms == 2) & later).any(0) == ~closed[1]).all()
    assert ((arms >= 0) == (entries <= log.now)).all()


def test_a_trial_that_falls_short_of_its_events_still_ends():
    trial, same = survival_trial(90, 100, monitoring=ONE_SIDED), {"A": {"median": 10}, "B": {"median": 10}}
    result = run(trial, response=same, dropout={"median": 10}, replications=500)
    assert near(result.events, 50)  # half of the patients drop out first
    assert near(
        result.duration, 5 / np.log(2) * sum(1 / k for k in range(1, 101))
    )  # the longest of 100 times
    capped = run(trial, response=same, max_duration=5, replications=500)
    assert (capped.duration.mean, capped.duration.sd) == (5, 0)
    assert near(capped.events, 100 * (1 - 0.5**0.5))
    nothing = run(trial, response=same, missing=1, replications=5)
    assert (nothing.events.mean, nothing.rejection_rate.mean, nothing.looks[0].time) == (0, 0, None)


def test_times_follow_their_medians_ratios_slopes_and_drift():
    trial = survival_trial(20, 200, **BY_SEX)
    response = {"A": {"median": [4, 9], "shape": 2}, "B": {"hazard_ratio": [0.5, 3]}}
    cohort = patients_of(trial, response=response, slopes={"sex": {"M": 0.4}}, drift=0.3)
    shift = 0.4 * cohort.stratum + np.linspace(0, 0.3, 200)[:, None]
    for arm, ratios in enumerate([[1, 1], [0.5, 3]]):
        hazard = (cohort.primary.outcomes[:, arm] / np.take([4, 9], cohort.stratum)) ** 2 * np.log(2)
        hazard *= np.take(ratios, cohort.stratum) * np.exp(shift)
        assert stats.kstest(hazard.ravel(), "expon").pvalue > 0.001


def test_levels_follow_their_probabilities_and_odds_ratios():
    trial = trial_of(outcome=LEVELS, sample_size=200, **BY_SEX)
    response = {"A": {"probabilities": [[0.5, 0.3, 0.2], [0, 0.5, 0.5]]}, "B": {"odds_ratio": 2}}
    cohort = patients_of(trial, response=response, slopes={"sex": {"M": float(np.log(3))}})
    expected = [[[0.5, 0.3, 0.2], [0, 1 / 4, 3 / 4]], [[1 / 3, 1 / 3, 1 / 3], [0, 1 / 7, 6 / 7]]]
    for arm, stratum in np.ndindex(2, 2):
        levels = cohort.outcomes[:, arm][cohort.stratum == stratum].astype(int)
        assert np.bincount(levels) / len(levels) == pytest.approx(expected[arm][stratum], abs=0.02)


@pytest.mark.parametrize(
    ("outcome", "response", "sign"),
    [
        (DEATH, {"median": 5}, 1),
        (DEATH | {"better": "shorter"}, {"median": 5}, -1),
        (SCORE, 0, -1),
        (LEVELS, {"probabilities": [0.3, 0.4, 0.3]}, 1),
        ({"type": "binary"}, 0.5, 1),
    ],
)
@pytest.mark.parametrize(("early", "early_sign"), [(EARLY, 1), (SCORE | {"name": "early"}, -1)])
def test_a_positive_correlation_joins_good_outcomes(outcome, response, sign, early, early_sign):
    design = STEERED | {"target": "neyman"}
    trial = trial_of(design, outcome=outcome, secondary_outcomes=[early], sample_size=150)
    scenario = {"response": {"A": response, "B": response}}
    scenario["steering"] = {"response": {"A": 0.5, "B": 0.5}, "correlation": 0.6}
    cohort = patients_of(trial, **scenario)
    primary, steering = sign * cohort.primary.outcomes[:, 0], early_sign * cohort.outcomes[:, 0]
    both_good = ((primary > np.quantile(primary, 0.45)) & (steering > np.quantile(steering, 0.45))).mean()
    first, second = (stats.norm.ppf((one > np.quantile(one, 0.45)).mean()) for one in (primary, steering))
    assert both_good == pytest.approx(
        stats.multivariate_normal.cdf([first, second], cov=[[1, 0.6], [0.6, 1]]), abs=0.012
    )
    blocks = trial_of("permuted_blocks", outcome=outcome, secondary_outcomes=[early], sample_size=150)
    same = patients_of(blocks, **scenario)
    assert ((same.primary or same).outcomes == cohort.primary.outcomes).all()


def test_the_steering_outcome_sets_the_allocation_and_the_primary_the_error():
    trial = survival_trial(100, 200, STEERED, secondary_outcomes=[EARLY], monitoring=ONE_SIDED)
    null = TIMES | {"response": {"A": {"median": 12}, "B": {"hazard_ratio": 1}}, "steering": STEERING}
    result = run(trial, **null)
    assert result.theory.allocation["B"] == pytest.approx(0.7 / (0.7 + 0.4))
    assert result.allocation["B"].mean == pytest.approx(0.7 / 1.1, abs=0.01)
    assert result.false_rejection_rate == result.rejection_rate
    assert near(result.rejection_rate, 0.025)
    assert (result.theory.failures, result.worse_arm_share.mean) == (None, 0)
    calibrated = calibrate(trial, CalibrationOptions(replications=1000))
    assert near(calibrated.errors[0].before, 0.025)
    assert any("steered by early" in note for note in calibrated.notes)


def test_a_steep_design_that_follows_a_correlated_outcome_is_warned_of_and_calibrated():
    design = {"method": "thompson", "adapts_on": "early", "power": 1, "burn_in": 10, "min_probability": 0.1}
    trial = survival_trial(60, 100, design, secondary_outcomes=[EARLY], monitoring=ONE_SIDED)
    assert any("correlated with the primary outcome" in warning for warning in trial.warnings())
    steering = {"response": {"A": 0.4, "B": 0.4}, "correlation": 1}
    result = calibrate(trial, CalibrationOptions.parse({"replications": 5000, "steering": steering}))
    [error] = result.errors
    assert error.before.mean > 0.025 + 2 * error.before.se
    assert error.after.mean < 0.025


def test_failures_and_bias_are_the_primary_outcomes():
    trial = trial_of(STEERED, secondary_outcomes=[EARLY], sample_size=100)
    result = run(
        trial, response={"A": 0.9, "B": 0.9}, steering=STEERING | {"correlation": 0}, replications=500
    )
    assert near(result.failures, 10)
    assert near(result.strata[0].bias["B"], 0)


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"response": {"A": 0.5, "B": {"hazard_ratio": 1}}}, "response.A"),
        ({"response": {"A": {"hazard_ratio": 1}, "B": {"median": 1}}}, "response.A"),
        ({"response": {"A": {"median": 1}, "B": {"odds_ratio": 1}}}, "response.B"),
        ({"response": {"A": {"median": 0}, "B": {"median": 1}}}, "response.A.median"),
        ({"response": {"A": {"median": [1, 2]}, "B": {"median": 1}}}, "response.A.median"),
        ({"response": {"A": {"shape": 2}, "B": {"median": 1}}}, "response.A.median"),
        ({"delay": 3}, "delay"),
        ({"sd": 3}, "sd"),
        ({"max_duration": 3}, "max_duration"),
        ({"slopes": {"age": 1}}, "slopes.age"),
        ({"steering": None}, "steering"),
        ({"steering": {"response": {"A": 0.5}}}, "steering.response.B"),
        ({"steering": {"response": {"A": 0.5, "B": {"median": 1}}}}, "steering.response.B"),
        ({"steering": STEERING | {"correlation": 2}}, "steering.correlation"),
    ],
)
def test_a_mistake_in_a_survival_scenario_is_named(changes, field):
    trial = survival_trial(20, 40, STEERED, secondary_outcomes=[EARLY])
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        run(trial, **TIMES | {"steering": STEERING} | changes)


@pytest.mark.parametrize(
    ("outcome", "changes", "field"),
    [
        (LEVELS, {"A": {"probabilities": [0.5, 0.5]}}, "response.A.probabilities"),
        (LEVELS, {"A": {"probabilities": [0.5, 0.4, 0.4]}}, "response.A.probabilities"),
        (LEVELS, {"A": {"probabilities": [[1, 0, 0], [1, 0, 0]]}}, "response.A.probabilities"),
        (LEVELS, {"A": {"probabilities": {"fine": 1}}}, "response.A.probabilities"),
        (LEVELS, {"A": 1}, "response.A"),
        (SCORE, {"A": 1}, "response.B"),
    ],
)
def test_a_response_must_suit_the_type(outcome, changes, field):
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        run(trial_of(outcome=outcome), response={"B": {"odds_ratio": 2}} | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"accrual": {"duration": 1}},
        {"dropout": {"median": 1}},
        {"slopes": {"sex": 1}},
        {"steering": STEERING},
    ],
)
def test_keys_for_other_trials_are_refused(changes):
    with pytest.raises(InvalidInput, match=f"^{next(iter(changes))}: "):
        run(trial_of(**BY_SEX), **changes)
