"""The methods that steer to a target, named or implied."""

from dataclasses import replace
from math import inf

import numpy as np

from app.common.arrays import TIE, Floats
from app.methods.base import AdaptiveMethod, with_floor
from app.methods.covariate_adjusted.interacting_urns import InteractingUrns
from app.methods.estimates import Responses
from app.methods.response_adaptive.targeted_coins import Dawd, Dbcd, Erade, PowerCoin, ReinforcedDbcd
from app.methods.response_adaptive.thompson import Thompson
from app.methods.response_adaptive.urns import DropTheLoser, EstimationAdjustedUrn
from app.methods.targets import TargetedMethod, target_shares
from app.simulation.theory.limits import FLOOR_BINDS, NOT_NORMAL, Limits, NoLimit, Setting, at_floor
from app.simulation.theory.tracking import Aim, Steering, tracked

SLOW_URN = "The urn averages all its earlier targets, so the variance nears its limit slowly."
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
        if not setting.spec.binary:
            _ = setting.positive_sds
        return _best_arm(method, setting)
    if method.target != "probit" and not setting.spec.binary and setting.varies_within_strata:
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
