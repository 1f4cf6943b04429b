"""Designs that follow an estimated target: the delta method, and (24) and (26) of Zhang's survey."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.common.arrays import TIE, Floats
from app.methods.base import with_floor
from app.methods.estimates import Responses
from app.simulation.theory.limits import (
    EXTREME_RATE,
    FLOOR_BINDS,
    NO_SHARE,
    NOT_NORMAL,
    Limits,
    Setting,
    at_floor,
)

_STEP = 1e-5
_FREEDOM = np.array(np.inf)


@dataclass(frozen=True)
class Aim:
    """A smooth target, and how it is estimated."""

    shares: Callable[[Responses], Floats]
    mean_scale: Floats | float | None = None  # over which a continuous mean changes the target
    pools_spread: bool = False


@dataclass(frozen=True)
class Steering:
    """An arm's probability falls by `pull` × its excess share; or an urn averages all targets so far."""

    pull: Floats | float = 0.0  # one, or (strata,)
    through_urn: bool = False

    @property
    def chance_factor(self) -> Floats | float:
        """How much of the variance of independent draws is left."""
        return 1 / (1 + 2 * self.pull)

    def estimation_factor(self, other_pull: Floats | float) -> Floats | float:
        """How much the covariance of the final targets is magnified, between this stratum and another."""
        return 6.0 if self.through_urn else 1 + 1 / (1 + self.pull + other_pull)


def tracked(aim: Aim, steering: Steering, floor: float, setting: Setting) -> Limits:
    sds = None if setting.spec.binary else setting.positive_sds
    shares = aim.shares(Responses(setting.means, sds, _FREEDOM))
    limits = Limits(with_floor(shares, floor, None))
    own, shared = _errors(aim, setting, limits.allocation, sds)
    limits.lower_bound = (own**2).sum(0) + (shared**2).sum(0)
    limits.variance = (
        steering.chance_factor * shares * (1 - shares) / setting.stratum_probabilities
        + steering.estimation_factor(steering.pull) * limits.lower_bound
    )
    if len(shared):
        shared = shared * setting.stratum_probabilities
        limits.variance_between = _between(
            shared, steering.estimation_factor(np.reshape(steering.pull, (-1, 1)))
        )
        limits.bound_between = _between(shared, 1.0)
    limits.no_limit(EXTREME_RATE, setting.extreme)
    limits.limit_only(FLOOR_BINDS, at_floor(shares, floor))
    limits.limit_only(NO_SHARE, (shares < TIE).any(0) & (not floor))
    return limits.limit_only(NOT_NORMAL, sds is not None and setting.varies_within_strata)


def slopes(function: Callable[[Floats], Floats], at: Floats, scale: Floats | float) -> Floats:
    """(arms, arms, strata): central differences of an (arms, strata) result in each arm's row of `at`."""
    steps, found = np.broadcast_to(_STEP * scale, at.shape), []
    for arm in range(len(at)):
        above, below = at.copy(), at.copy()
        above[arm] += steps[arm]
        below[arm] -= steps[arm]
        found.append((function(above) - function(below)) / (above[arm] - below[arm]))
    return np.array(found)


def _errors(aim: Aim, setting: Setting, shares: Floats, sds: Floats | None) -> tuple[Floats, Floats]:
    """What one standard error of each estimate does to the target, (estimates, arms, strata).

    First the estimates that each stratum makes for itself, then those that the strata share.
    """
    means, outcomes = setting.means, shares * setting.stratum_probabilities * setting.seen
    nothing = np.empty((0, *means.shape))
    if sds is None:
        variances = means * (1 - means)
        by_rate = slopes(lambda moved: aim.shares(Responses(moved)), means, variances)
        return by_rate * np.sqrt(variances / outcomes)[:, None], nothing
    scale = sds if aim.mean_scale is None else aim.mean_scale
    by_mean = slopes(lambda moved: aim.shares(Responses(moved, sds, _FREEDOM)), means, scale)
    by_mean *= (sds / np.sqrt(outcomes))[:, None]
    by_sd = slopes(lambda moved: aim.shares(Responses(means, moved, _FREEDOM)), sds, sds)
    if aim.pools_spread:
        return by_mean, by_sd * (sds / np.sqrt(2 * outcomes.sum(1, keepdims=True)))[:, None]
    return np.concatenate([by_mean, by_sd * (sds / np.sqrt(2 * outcomes))[:, None]]), nothing


def _between(errors: Floats, factors: Floats | float) -> Floats:
    """(arms,): the sum of the covariances of all pairs of different strata."""
    strata = errors.shape[-1]
    pairs = np.broadcast_to(factors, (strata, strata)).copy()
    np.fill_diagonal(pairs, 0)
    return np.asarray(((errors.reshape(-1, strata) @ pairs).reshape(errors.shape) * errors).sum((0, 2)))
