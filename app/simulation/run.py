"""Simulates a trial under a scenario, and turns the totals and the theory into the result that users read."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from app.common.arrays import Floats
from app.protocol.trial import Trial
from app.simulation import sizing
from app.simulation.batches import Meter, if_worth_it, in_order
from app.simulation.engine import time_points
from app.simulation.expected import true_means
from app.simulation.looks import SINGLE_TEST
from app.simulation.moments import Moments, Totals
from app.simulation.population import Population
from app.simulation.results import (
    AllocationOverTime,
    Histograms,
    Imbalance,
    LookResult,
    Rejection,
    SharePath,
    SimulationResult,
    StratumResult,
)
from app.simulation.scenario import Scenario
from app.simulation.study import Study
from app.simulation.theory import theory_of
from app.simulation.theory.limits import Truth
from app.simulation.theory.results import Theory, no_theory
from app.spec.trial import TrialSpec

_CLIPPED_WITHIN_SDS = 3
_CLIPPING = (
    "Some outcomes are clipped to the outcome's range. The theory takes them as normal, with the sd given."
)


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
        result = summarize(study, reduce(add, totals), theory_for(trial, study))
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
    plan = trial.monitoring
    rows = sizing.row_seconds(population, trial.method, plan or SINGLE_TEST)
    if plan is None:
        return rows + sizing.cpu_seconds(population, trial.method)
    stepwise = sizing.closes_arms(population, plan) if population.followed else len(plan.looks) > 1
    return (
        rows
        + sizing.cpu_seconds(population, trial.method, stepwise)
        + sizing.boundary_seconds(population, plan)
    )


def theory_for(trial: Trial, study: Study) -> Theory:
    """Of the allocation, which follows the steering outcome if there is one."""
    population = study.population.told
    if population.random_rates:
        return no_theory("The success rates are drawn afresh for each trial, so each has its own limit.")
    if population.scenario.drift:
        return no_theory("The theorems need responses that stay the same over the trial, and these drift.")
    means = true_means(population) if study.population.steering else study.means
    truth = Truth(
        stratum_probabilities=population.stratum_probabilities,
        means=means,
        sds=population.sds,
        varies_within_strata=_varies_within_strata(population),
        missing=population.scenario.missing,
        delayed=population.mean_delay > 0,
    )
    theory = theory_of(trial, truth)
    if trial.method.uses_outcomes and theory.allocation and _clips(population, means):
        return theory.model_copy(update={"notes": [*theory.notes, _CLIPPING]})
    return theory


def _varies_within_strata(population: Population) -> bool:
    return any(
        any(predictor.slopes.values())
        or any(
            np.ptp(effects)
            for at, effects in predictor.effects.items()
            if at not in population.spec.stratifiers
        )
        for predictor in population.predictors.values()
    )


def _clips(population: Population, means: Floats) -> bool:
    if population.sds is None:
        return False
    low, high = population.spec.outcome.response_range
    return bool((np.minimum(means - low, high - means) < _CLIPPED_WITHIN_SDS * population.sds[:, None]).any())


def summarize(study: Study, totals: Totals, theory: Theory) -> SimulationResult:
    spec, scenario = study.population.spec, study.population.scenario
    found = {name: moments.figures() for name, moments in totals.moments.items()}
    return SimulationResult(
        replications=scenario.replications,
        seed=scenario.seed,
        allocation=_by_arm(spec, found["allocation"]),
        strata=_strata(spec, found),
        failures=found.get("failures"),
        mean_response=found.get("mean_response"),
        worse_arm_share=found["worse_arm_share"],
        estimation_error=found.get("estimation_error"),
        imbalance=Imbalance(**{name: found.get(f"{name}_imbalance") for name in Imbalance.model_fields}),
        correct_guesses=found["correct_guesses"],
        likeliest_arm_guesses=found["likeliest_arm_guesses"],
        rejection_rate=found["rejection_rate"],
        rejections=_rejections(study, found),
        false_rejection_rate=found["false_rejection_rate"],
        looks=_looks(study, found) if study.plan else [],
        stopped_early=found.get("stopped_early"),
        sample_size=found["sample_size"],
        duration=found.get("duration"),
        events=found.get("events"),
        allocation_over_time=_over_time(spec, totals.moments["allocation_over_time"]),
        histograms=_histograms(study, totals),
        theory=theory,
    )


def _by_arm(spec: TrialSpec, rows: list[Any]) -> dict[str, Any]:
    """Comparisons have one row fewer: none for the control."""
    return dict(zip(spec.arm_names[-len(rows) :], rows, strict=True))


def _rejections(study: Study, found: dict[str, Any]) -> list[Rejection]:
    """In the order of a look's comparisons."""
    spec, by_stratum = study.population.spec, study.schedule.plan.scope == "strata"
    return [
        Rejection(
            arm=name,
            stratum=labels,
            rate=found["rejections"][arm][stratum],
            by_look=[look[arm][stratum] for look in found.get("rejections_by_look", [])],
            **{key: found[key][arm][stratum] for key in ("efficacy", "harm", "futility") if key in found},
        )
        for stratum, labels in enumerate(spec.stratum_labels if by_stratum else [None])
        for arm, name in enumerate(spec.arm_names[1:])
    ]


def _looks(study: Study, found: dict[str, Any]) -> list[LookResult]:
    names = {"rejection_rate": "first_rejection", "ended": "last_look"}
    if "look_times" in found:
        names |= {"time": "look_times", "events": "look_events", "patients": "look_patients"}
    return [
        LookResult(information=fraction, **{key: found[name][look] for key, name in names.items()})
        for look, fraction in enumerate(study.schedule.fractions)
    ]


def _strata(spec: TrialSpec, found: dict[str, Any]) -> list[StratumResult]:
    def column(name: str, stratum: int) -> dict[str, Any]:
        if name not in found:
            return dict.fromkeys(spec.arm_names[1:])
        return _by_arm(spec, [row[stratum] for row in found[name]])

    return [
        StratumResult(
            stratum=labels,
            allocation=column("stratum_allocation", stratum),
            bias=column("bias", stratum),
            coverage=column("coverage", stratum),
        )
        for stratum, labels in enumerate(spec.stratum_labels)
    ]


def _over_time(spec: TrialSpec, shares: Moments) -> AllocationOverTime:
    paths = [
        SharePath(mean=mean, sd=sd if shares.count.min() > 1 else None)
        for mean, sd in zip(shares.mean.T.tolist(), shares.sd.T.tolist(), strict=True)
    ]
    return AllocationOverTime(patients=time_points(spec).tolist(), arms=_by_arm(spec, paths))


def _histograms(study: Study, totals: Totals) -> Histograms:
    spec = study.population.spec
    found: dict[str, list[Any]] = {
        name: list(map(bins.histogram, totals.binned[name])) for name, bins in study.bins().items()
    }
    return Histograms(
        allocation=_by_arm(spec, found["allocation"]),
        failures=found.get("failures", [None])[0],
        mean_response=found.get("mean_response", [None])[0],
        z=_by_arm(spec, found["z"]),
    )
