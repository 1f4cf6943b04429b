"""The true success rates or means in each stratum, which estimates and allocations are judged against."""

import numpy as np

from app.common.arrays import Floats, Ints
from app.simulation.population import Population
from app.simulation.scenario import RandomRates

_DRIFT_POINTS = 64
_INTEGRATION_NUMBERS = 2**24


def over_the_trial(population: Population, means: Floats) -> Floats:
    """From the first patient's means (arms, strata, ...) to the mean outcome of all, after any clipping."""
    points = _DRIFT_POINTS if population.scenario.drift else 1
    shifts = (np.arange(points) + 0.5) / points * population.scenario.drift
    sds = None if population.sds is None else population.sds.reshape(-1, *[1] * (means.ndim - 1))
    return np.asarray(
        sum(population.spec.outcome.drawn_mean(means + shift, sds) for shift in shifts) / points
    )


def true_means(population: Population) -> Floats:
    """(arms, strata), averaged over each stratum's patients. NaN where the rate is random."""
    if population.distribution:
        return population.distribution.means
    means = np.full((len(population.responses), population.spec.stratum_count), np.nan)
    for arm, response in enumerate(population.responses):
        if not isinstance(response, RandomRates) and arm not in population.predictors:
            means[arm] = response
    means = over_the_trial(population, means)
    if population.predictors:
        means[list(population.predictors)] = _regression_means(population)
    return means


def _regression_means(population: Population) -> Floats:
    """By quasi-random integration over the covariates and time, on the same points for every arm."""
    from scipy.stats import qmc

    spec, predictors, sds = population.spec, population.predictors, population.sds
    used = sorted({at for predictor in predictors.values() for at in (*predictor.slopes, *predictor.effects)})
    room = _INTEGRATION_NUMBERS // (spec.stratum_count * len(predictors) * (len(used) + 1))
    exponent = min(max(room.bit_length() - 1, 8), 16)
    *uniform, elapsed = qmc.Sobol(len(used) + 1, seed=0).random_base2(exponent).T
    means = np.empty((len(predictors), spec.stratum_count))
    for stratum in range(spec.stratum_count):
        patients = _within(population, stratum, dict(zip(used, uniform, strict=True)), len(elapsed))
        found = np.array([predictor(*patients) for predictor in predictors.values()])
        found += population.scenario.drift * elapsed
        means[:, stratum] = population.spec.outcome.drawn_mean(
            found, None if sds is None else sds[list(predictors), None]
        ).mean(1)
    return means


def _within(
    population: Population, stratum: int, uniform: dict[int, Floats], count: int
) -> tuple[Ints, Floats]:
    """Levels and values (variables, count) of patients in one stratum, for the variables in `uniform`."""
    spec = population.spec
    fixed = dict(zip(spec.stratifiers, spec.stratum_levels[:, stratum], strict=True))
    values = np.zeros((len(population.distributions), count))
    levels = np.zeros(values.shape, dtype=np.intp)
    for position, numbers in uniform.items():
        distribution = population.distributions[position]
        if position in fixed:
            low, high = distribution.cumulative[fixed[position] :][:2]
            numbers = low + numbers * (high - low)
        levels[position] = fixed[position] if position in fixed else distribution.levels(numbers)
        if distribution.variable.numeric:
            values[position] = distribution.values(numbers, levels[position])
    return levels, values
