"""Simulates a trial under a scenario."""

from collections.abc import Callable
from concurrent.futures import Executor

from app.protocol.trial import Trial
from app.simulation.results import SimulationResult
from app.simulation.scenario import Scenario


def simulate(
    trial: Trial,
    scenario: Scenario,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> SimulationResult:
    """`progress` gets the fraction done, and may raise to cancel. Without an executor it all runs here."""
    scenario.check(trial)
    raise NotImplementedError


def estimated_seconds(trial: Trial, scenario: Scenario) -> float:
    """Checks the scenario, and gives the rough CPU time on one core."""
    scenario.check(trial)
    return trial.sample_size * (scenario.replications * 1e-7 + 1e-4)
