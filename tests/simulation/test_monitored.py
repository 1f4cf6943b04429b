"""Simulation under a monitoring plan, against the service's own looks and against the theory."""

from collections import defaultdict

import numpy as np
import pytest
from scipy.stats import norm

from app.analysis.data import PatientRows
from app.analysis.monitoring.look import analyse_look
from app.analysis.monitoring.statistic import Contrasts
from app.methods.allocator import Allocator, choose
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from app.reports.simulation import simulation_report
from app.simulation.cohorts import Arrivals, PatientSource
from app.simulation.engine import Run
from app.simulation.looks import Schedule, Watcher
from app.simulation.patient_log import PatientLog
from app.simulation.population import Population
from app.simulation.streams import Part, Purpose, Stream
from app.spec.patients import Patients
from tests.simulation.studies import AGE, BY_SEX, SCORE, near, run, scenario_of, trial_of
from tests.simulation.test_engine import figures_of
from tests.support.client import definition
from tests.support.designs import designs_of

EAGER = {"alpha": 0.45, "spending": "pocock", "looks": [0.4, 0.7, 1], "min_outcomes": 1}


class PlainTrial:
    """One trial, one patient at a time, with each look analysed as the service does."""

    def __init__(self, trial, scenario, part):
        self.trial, self.allocator = trial, Allocator.start(trial.method)
        self.rows = PatientRows(trial, trial.method.adjusted_for)
        self.looks, self.settled, waiting = [], {}, defaultdict(list)
        draws, spares = (Stream(scenario.seed, part, use) for use in (Purpose.DRAWS, Purpose.SPARE_DRAWS))
        for step, cohort in enumerate(
            PatientSource(Population.of(trial, scenario), part).admitted(self.enrolling)
        ):
            if self.enrolling() is None or self.enrolling().any():
                outcome = self.enroll(cohort, draws.uniform(1)[0], spares.uniform(1)[0])
                if cohort.reported is None or cohort.reported[0, 0]:
                    waiting[step if cohort.due is None else cohort.due[0, 0]].append(outcome)
            for outcome in waiting.pop(step, []):
                *outcome, position = outcome
                self.allocator.observe(*outcome)
                value = outcome[2][0]
                self.rows.outcomes[position] = (
                    trial.outcome.labels[int(1 - value)] if trial.outcome.labels else value
                )
                information = self.allocator.state.tally.outcomes.sum() / trial.sample_size
                if trial.monitoring.looks[len(self.looks)] <= information < 1:
                    self.look(final=False)
        self.look(final=True)

    def enrolling(self):
        return None if self.allocator.state.open is None else self.allocator.state.open.sum(0) > 1

    def enroll(self, cohort, draw, spare):
        patient = Patients(1, np.arange(1), cohort.stratum[0], cohort.levels[:, 0], cohort.values[:, 0])
        assert self.enrolling() is None or self.enrolling()[patient.stratum[0], 0]
        arm = choose(self.allocator.probabilities(patient), draw)
        period = self.allocator.period_of(self.allocator.state.tally.assigned.sum())
        memo = self.allocator.assign(patient, arm, spare if self.trial.method.uses_spare_draw else None)
        known = {
            variable.name: value if variable.numeric else variable.labels[level]
            for variable, level, value in zip(
                self.trial.variables, patient.levels[:, 0], patient.values[:, 0], strict=True
            )
        }
        self.rows.add(known, known.get("site"), self.trial.arm_names[arm[0]], period[0], None)
        return (
            patient,
            arm,
            cohort.outcomes[0, arm[0]].astype(float),
            memo,
            period,
            len(self.rows.outcomes) - 1,
        )

    def look(self, final):
        trial, data = self.trial, self.allocator.data(self.rows.arrays())
        self.looks = [*self.looks, analyse_look(data, trial.monitoring, earlier=self.looks, final=final)]
        for position, found in enumerate(self.looks[-1].comparisons):
            if found.decision in ("efficacy", "harm", "futility") and position not in self.settled:
                self.settled[position] = found.decision
                self.allocator.close(trial.cells(found.arm, found.stratum))


def assert_same_as_plain_trials(trial, columns, **options):
    """Gives the decisions that were met."""
    response = {arm: 0.2 + 0.3 * (position % 3) for position, arm in enumerate(trial.arm_names)}
    scenario, met = scenario_of(response=response, **options), set()
    found = figures_of(trial, scenario, Part(0, 12, 0, 12))
    for column in columns:
        plain = PlainTrial(trial, scenario, Part(0, 12, column, 1))
        assigned = plain.allocator.state.tally.assigned[..., 0]
        assert found["allocation"][:, column] * found["sample_size"][column] == pytest.approx(assigned.sum(1))
        assert plain.settled == {
            position: decision
            for decision in ("efficacy", "harm", "futility")
            for position in np.flatnonzero(found[decision][..., column].T)
        }
        met |= {*plain.settled.values(), *["stopped"] * int(assigned.sum() < trial.sample_size)}
    return met


@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_monitored_as_it_is_live(name):
    trial = Trial.parse(definition(**next(iter(designs_of(name))), sample_size=24) | {"monitoring": EAGER})
    assert_same_as_plain_trials(trial, [3, 7], delay={"mean": 2}, missing=0.1)


@pytest.mark.parametrize(
    ("design", "plan", "options", "decision"),
    [
        ("permuted_blocks", {}, {"missing": 0.3}, "efficacy"),
        ("interacting_urns", {"scope": "strata"}, {"delay": 3}, "stopped"),
        (
            {"method": "dbcd", "target": "urn"},
            {"scope": "strata", "sided": 1, "futility": {"beta": 0.4, "spending": "pocock"}},
            {},
            "futility",
        ),
    ],
)
def test_closures_follow_the_services_looks(design, plan, options, decision):
    trial = trial_of(design, arms=list("ABC"), **BY_SEX, sample_size=70, monitoring=EAGER | plan)
    assert decision in assert_same_as_plain_trials(trial, range(8), **options)


def test_look_statistics_have_the_canonical_joint_distribution():
    size, trials, fractions = 2000, 2500, np.array([0.3, 0.6, 1])
    trial = trial_of(
        {"method": "dbcd", "target": "urn", "burn_in": 10},
        sample_size=size,
        monitoring={"looks": [0.3, 0.6, 1]},
    )
    part, allocator, z = Part(0, trials, 0, trials), Allocator.start(trial.method, trials), []

    class Keeper(Watcher):
        def look(self, *_):
            z.append(Contrasts(allocator.data(), trial.monitoring).benefit_z[0, 0])

    keeper = Keeper(Schedule(trial, trial.monitoring), trials)
    engine = Run(PatientLog(allocator, size), 1, part, Arrivals(), [], lambda _: None, keeper)
    scenario = scenario_of(response={"A": 0.5, "B": 0.56})
    for cohort in PatientSource(Population.of(trial, scenario), part).cohorts(size):
        engine.enroll(cohort)
    keeper.look()
    share = 0.44 / (0.5 + 0.44)  # the urn target for A
    drift = 0.06 / np.sqrt((0.25 / share + 0.56 * 0.44 / (1 - share)) / size)
    correlations = np.sqrt(np.minimum.outer(fractions, fractions) / np.maximum.outer(fractions, fractions))
    error = 4 / trials**0.5
    assert np.mean(z, 1) == pytest.approx(drift * np.sqrt(fractions), abs=error)
    assert np.var(z, 1) == pytest.approx(1, abs=error * 2**0.5)
    assert (np.abs(np.corrcoef(z) - correlations) <= error * (1 - correlations**2) + 1e-12).all()


def test_each_look_spends_its_alpha_even_when_the_trial_falls_short():
    plan = {"alpha": 0.2, "spending": "power", "parameter": 1, "looks": [0.25, 0.5, 0.9, 1]}
    trial = trial_of(outcome=SCORE, sample_size=600, monitoring=plan)
    result = run(trial, response={"A": 0, "B": 0}, missing=0.3, replications=2500)
    assert all(map(near, (look.rejection_rate for look in result.looks), [0.05, 0.05, 0, 0.1]))
    assert result.false_rejection_rate == result.rejection_rate
    assert near(result.sample_size, 600 - 0.05 * (600 - 150 / 0.7) - 0.05 * (600 - 300 / 0.7))


def test_a_stopped_stratum_gives_its_places_to_the_others():
    plan = {"scope": "strata", "looks": [0.5, 1], "spending": "pocock"}
    trial = trial_of(outcome=SCORE, covariates=[AGE], strata=["age"], sample_size=300, monitoring=plan)
    result = run(trial, response={"A": [0, 0], "B": [-10, 0]})
    works, idle = result.rejections
    assert (works.efficacy.mean, works.by_look[0].mean, result.rejection_rate.mean) == (1, 1, 1)
    assert result.false_rejection_rate == idle.rate
    assert near(idle.rate, 0.025)
    assert result.stopped_early.mean == pytest.approx(idle.by_look[0].mean)
    assert result.sample_size.mean == pytest.approx(300 - 150 * result.stopped_early.mean)
    assert "First rejection" in simulation_report([(trial, result)], scenario_of())


def test_replacements_come_from_the_open_strata_in_proportion():
    trial = trial_of(covariates=[AGE | {"cuts": [30, 50]}], strata=["age"], sample_size=1)
    source = PatientSource(Population.of(trial, scenario_of()), Part(0, 20_000, 0, 20_000))
    [cohort] = source.admitted(lambda: np.repeat([[True], [False], [True]], 20_000, 1))
    ages = cohort.values[0, 0]
    assert (np.digitize(ages, [30, 50]) == cohort.stratum[0]).all()
    shares = np.histogram(ages, [20, 25, 30, 50, 65, 80])[0] / 20_000
    assert shares == pytest.approx([1 / 8, 1 / 8, 0, 3 / 8, 3 / 8], abs=4 * 0.5 / 20_000**0.5)


@pytest.mark.parametrize(("worse_by", "null_is_true"), [(0.3, True), (0.1, False)])
def test_a_margin_moves_the_null(worse_by, null_is_true):
    trial = trial_of(outcome=SCORE, sample_size=400, monitoring={"sided": 1, "margin": 0.3, "looks": [1]})
    result = run(trial, response={"A": 0.1, "B": 0.1 + worse_by})
    assert near(result.rejection_rate, norm.cdf((0.3 - worse_by) / 0.1 - norm.isf(0.05)))
    assert (result.false_rejection_rate is not None) == null_is_true
