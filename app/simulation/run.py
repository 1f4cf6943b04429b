"""Simulates a trial under a scenario."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from functools import reduce
from operator import add

from app.protocol.trial import Trial
from app.simulation import sizing
from app.simulation.batches import Meter, if_worth_it, in_order
from app.simulation.expected import true_means
from app.simulation.limits import theory_for
from app.simulation.population import Population
from app.simulation.results import SimulationResult
from app.simulation.scenario import Scenario
from app.simulation.study import Study
from app.simulation.summary import summarize


def simulate(
    trial: Trial,
    scenario: Scenario,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> SimulationResult:
    """`progress` gets the fraction done, and may raise to cancel. Without an executor it all runs here."""
    population = _checked(trial, scenario)
    study = Study(trial.method, population, true_means(population), trial.monitoring)
    several = sizing.part_size(population, trial.method) < scenario.replications
    executor = if_worth_it(executor, _seconds(trial, population) if several else 0)
    meter = Meter(scenario.replications, trial.sample_size, progress)
    with closing(in_order(study.totals, sizing.parts(population, trial.method), executor, meter)) as totals:
        result = summarize(study, reduce(add, totals), theory_for(trial, population, study.means))
    if progress is not None:
        progress(1.0)
    return result


def estimated_seconds(trial: Trial, scenario: Scenario) -> float:
    """Checks the scenario, and gives the rough CPU time on one core."""
    return _seconds(trial, _checked(trial, scenario))


def _checked(trial: Trial, scenario: Scenario) -> Population:
    population = Population.of(trial, scenario)
    sizing.check_size(population, trial.method)
    return population


def _seconds(trial: Trial, population: Population) -> float:
    if (plan := trial.monitoring) is None:
        return sizing.cpu_seconds(population, trial.method)
    running = sizing.cpu_seconds(population, trial.method, stepwise=len(plan.looks) > 1)
    return running + sizing.boundary_seconds(population, plan)
