"""Puts a scenario to the theorems."""

import numpy as np

from app.common.arrays import Floats
from app.protocol.trial import Trial
from app.simulation.population import Population
from app.simulation.responses import outcome_range
from app.simulation.theory import theory_of
from app.simulation.theory.results import Theory, no_theory
from app.simulation.theory.truth import Truth

_CLIPPED_WITHIN_SDS = 3
_CLIPPING = (
    "Some outcomes are clipped to the outcome's range. The theory takes them as normal, with the sd given."
)


def theory_for(trial: Trial, population: Population, means: Floats) -> Theory:
    if population.random_rates:
        return no_theory("The success rates are drawn afresh for each trial, so each has its own limit.")
    if population.scenario.drift:
        return no_theory("The theorems need responses that stay the same over the trial, and these drift.")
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
    low, high = outcome_range(population.spec)
    return bool((np.minimum(means - low, high - means) < _CLIPPED_WITHIN_SDS * population.sds[:, None]).any())
