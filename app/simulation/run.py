"""Simulates a trial under a scenario."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from functools import reduce
from operator import add

from app.protocol.trial import Trial
from app.simulation import sizing
from app.simulation.batches import Meter, in_order
from app.simulation.executors import LocalPool
from app.simulation.expected import true_means
from app.simulation.limits import theory_for
from app.simulation.population import Population
from app.simulation.results import SimulationResult
from app.simulation.scenario import Scenario
from app.simulation.study import Study
from app.simulation.summary import summarize

_WORTH_A_POOL_SECONDS = 2  # starting the processes takes about one


def simulate(
    trial: Trial,
    scenario: Scenario,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> SimulationResult:
    """`progress` gets the fraction done, and may raise to cancel. Without an executor it all runs here."""
    population = _checked(trial, scenario)
    study = Study(trial.method, population, true_means(population))
    if isinstance(executor, LocalPool) and not _worth_a_pool(study):
        executor = None
    meter = Meter(scenario.replications, trial.sample_size, progress)
    with closing(in_order(study.totals, sizing.parts(population, trial.method), executor, meter)) as totals:
        result = summarize(study, reduce(add, totals), theory_for(trial, population, study.means))
    if progress is not None:
        progress(1.0)
    return result


def estimated_seconds(trial: Trial, scenario: Scenario) -> float:
    """Checks the scenario, and gives the rough CPU time on one core."""
    return sizing.cpu_seconds(_checked(trial, scenario), trial.method)


def _checked(trial: Trial, scenario: Scenario) -> Population:
    population = Population.of(trial, scenario)
    sizing.check_size(population, trial.method)
    return population


def _worth_a_pool(study: Study) -> bool:
    several = sizing.part_size(study.population, study.method) < study.population.scenario.replications
    return several and sizing.cpu_seconds(study.population, study.method) >= _WORTH_A_POOL_SECONDS
