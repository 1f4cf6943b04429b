"""The methods that steer to a target, named or implied.

Those that follow an estimated target use the delta method, and (24) and (26) of Zhang's survey.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from app.common.arrays import TIE, Floats
from app.methods.base import AdaptiveMethod, with_floor
from app.methods.covariate_adjusted.interacting_urns import InteractingUrns
from app.methods.response_adaptive.targeted_coins import Dawd, Dbcd, Erade, PowerCoin, ReinforcedDbcd
from app.methods.response_adaptive.thompson import Thompson
from app.methods.response_adaptive.urns import DropTheLoser, EstimationAdjustedUrn
from app.methods.targets import TargetedMethod, target_shares
from app.outcomes.base import Responses
from app.simulation.theory.limits import (
    EXTREME_RATE,
    FLOOR_BINDS,
    NO_SHARE,
    NOT_NORMAL,
    Limits,
    NoLimit,
    Setting,
    at_floor,
)

_STEP = 1e-5
_FREEDOM = np.array(np.inf)
SLOW_URN = "The urn averages all its earlier targets, so the variance nears its limit slowly."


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
    sds = setting.sds_if_any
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


_TIGHT = Steering(inf)


def toward_target(
    method: TargetedMethod, setting: Setting, steering: Steering, pools_spread: bool = False
) -> Limits:
    if method.target == "ratio":
        return _fixed(method, setting, steering)
    if method.target == "best":
        if not method.min_probability:
            raise NoLimit(
                "Without design.min_probability the target best can settle on a worse arm for good."
            )
        _ = setting.sds_if_any
        return _best_arm(method, setting)
    if method.target != "probit" and setting.spec.outcome.takes_sd and setting.varies_within_strata:
        raise NoLimit(NOT_NORMAL)
    by_root = method.target == "zhang_rosenberger"
    if by_root and not setting.means.all():
        raise NoLimit("A mean is 0, where the target jumps.")
    scale = np.abs(setting.means) if by_root else method.scale if method.target == "probit" else None
    aim = Aim(lambda responses: method.shares_for(responses, None), scale, pools_spread)
    return tracked(aim, steering, method.min_probability, setting)


def dbcd(method: Dbcd, setting: Setting) -> Limits:
    limits = toward_target(method, setting, Steering(method.gamma))
    if method.cap and method.min_probability and len(setting.means) > 2 and method.target != "best":
        # The floor holds the other arms under their targets, which can lift their weights to the cap.
        target, shares = toward_target(_unguarded(method), setting, _TIGHT).allocation, limits.allocation
        capped = (target * (target / shares) ** method.gamma > method.cap).any(0)
        limits.no_limit("The floor and design.cap both bind at the limit.", capped)
    return limits


def reinforced_dbcd(method: ReinforcedDbcd, setting: Setting) -> Limits:
    steering = Steering(method.epsilon / setting.stratum_probabilities)
    return toward_target(method, setting, steering, method.pools_spread)


def erade(method: Erade, setting: Setting) -> Limits:
    return toward_target(method, setting, _TIGHT)


def power_coin(method: PowerCoin, setting: Setting) -> Limits:
    return toward_target(method, setting, _TIGHT if method.tau > 1 else Steering())


def estimation_adjusted_urn(method: EstimationAdjustedUrn, setting: Setting) -> Limits:
    return toward_target(method, setting, Steering(through_urn=True)).noting(SLOW_URN)


def dawd(method: Dawd, setting: Setting) -> Limits:
    gain = method.weight / (2 * (2 - method.weight))
    aim = Aim(lambda responses: 0.5 + gain * (responses.means - responses.means[::-1]))
    return tracked(aim, Steering(1 - method.weight), method.min_probability, setting)


def thompson(method: Thompson, setting: Setting) -> Limits:
    return _best_arm(method, setting)


def drop_the_loser(method: DropTheLoser, setting: Setting) -> Limits:
    """A ball comes back only with a success that is seen, and the urn attains the bound for that event."""
    returned = replace(setting, means=setting.means * setting.seen, missing=0)
    limits = tracked(urn_aim(setting), _TIGHT, 0, returned)
    if setting.missing:
        aim = Aim(lambda responses: urn_aim(setting).shares(Responses(responses.means * setting.seen)))
        bounded = tracked(aim, _TIGHT, 0, setting)
        limits.lower_bound = np.where(np.isnan(limits.variance), np.nan, bounded.lower_bound)
        limits.no_bound("The lower bound needs success rates between 0 and 1.", setting.extreme)
    limits.no_limit(FLOOR_BINDS, at_floor(limits.allocation, method.min_probability))
    return limits.noting("A missing outcome loses its ball, as a failure does.", setting.missing > 0)


def interacting_urns(method: InteractingUrns, setting: Setting) -> Limits:
    def exponential(responses: Responses) -> Floats:
        weights = np.exp(method.steepness * responses.means)
        return np.asarray(weights / weights.sum(0))

    aim = Aim(exponential) if method.allocation == "exponential" else urn_aim(setting)
    limits = tracked(aim, Steering(), method.min_probability, setting)
    several = len(setting.occurring) > 1
    limits.limit_only(
        "No theorem gives the variance where borrowing between strata can last.",
        several and method.borrowing != "vanishing",
    )
    return limits.noting(
        "Borrowing draws a small trial's strata toward one another; the limit ignores it.", several
    )


def urn_aim(setting: Setting) -> Aim:
    return Aim(lambda responses: target_shares("urn", responses, setting.spec))


def _unguarded(method: Dbcd) -> Dbcd:
    return method.model_copy(update={"min_probability": 0})


def _fixed(method: AdaptiveMethod, setting: Setting, steering: Steering) -> Limits:
    shares = np.broadcast_to(setting.spec.shares, setting.means.shape)
    limits = Limits(with_floor(shares, method.min_probability, None))
    limits.variance = steering.chance_factor * shares * (1 - shares) / setting.stratum_probabilities
    limits.lower_bound[:] = 0
    return limits.limit_only(FLOOR_BINDS, at_floor(shares, method.min_probability))


def _best_arm(method: AdaptiveMethod, setting: Setting) -> Limits:
    responses = Responses(setting.means, np.ones((1, 1)), np.array(inf))
    shares = target_shares("best", responses, setting.spec)
    limits = Limits(with_floor(shares, method.min_probability, None))
    limits.no_limit(
        "Arms tie for the best response, so the allocation need not settle.", shares.max(0) < 1 - TIE
    )
    return limits.limit_only(
        "The best arm takes all that it can, which the theorems on variance do not cover."
    )
