"""Methods that use no outcomes. Each tends to the arms' ratio, and the lower bound is 0."""

from math import inf, pi

import numpy as np

from app.common.arrays import TIE, Floats
from app.methods.base import Method
from app.methods.covariate_adaptive.atkinson import Atkinson
from app.methods.covariate_adaptive.minimization import HuHu, Minimizer
from app.methods.restricted.coins import AdjustableCoin, Efron, UrnDesign, WeiCoin
from app.simulation.theory.limits import Limits, Setting

_NOT_BALANCED = "The method does not balance each stratum as such, and no theorem gives the variance there."


def complete(method: Method, setting: Setting) -> Limits:
    return _pulled(setting, 0)


def bounded(method: Method, setting: Setting) -> Limits:
    return _pulled(setting, inf)


def adjustable_coin(method: AdjustableCoin, setting: Setting) -> Limits:
    return _pulled(setting, inf if method.a else 0)


def wei_coin(method: WeiCoin, setting: Setting) -> Limits:
    return _pulled(setting, method.rho)


def urn_design(method: UrnDesign, setting: Setting) -> Limits:
    return _pulled(setting, 1 / (len(setting.means) - 1) if method.added_balls else 0)


def efron(method: Efron, setting: Setting) -> Limits:
    behind, _, ahead = method.chances[0]
    held_sides = int(behind > method.share + TIE) + int(ahead < method.share - TIE)
    limits = _pulled(setting, inf if held_sides == 2 else 0)
    if held_sides == 1:
        limits.variance *= 1 - 2 / pi  # of a Brownian motion reflected at 0
    return limits.noting("The coin pulls one way only, so the share is half-normal.", held_sides == 1)


def atkinson(method: Atkinson, setting: Setting) -> Limits:
    spec, stratifiers = setting.spec, setting.spec.stratifiers
    in_model = all(at in method.columns.positions and not spec.variables[at].numeric for at in stratifiers)
    spanned = in_model and (len(stratifiers) < 2 or method.interactions)
    return _over_trial(setting, method.rho, spanned or not method.rho)


def minimization(method: Minimizer, setting: Setting) -> Limits:
    if method.p * len(method.real_arms) == 1:
        return _pulled(setting, 0)
    if method.measure == "range":
        return _pulled(setting, inf).no_variance("The variance is known for design.measure: variance only.")
    stratifiers = set(setting.spec.stratifiers)
    groups = [{at} for at, weight in zip(method.positions, method.term_weights(), strict=False) if weight]
    if isinstance(method, HuHu) and method.stratum_weight:
        groups.append(set(method.positions))
    return _over_trial(setting, inf, any(stratifiers <= group for group in groups))


def _over_trial(setting: Setting, pull: float, also_in_strata: bool) -> Limits:
    limits = _pulled(setting, pull)
    limits.overall_variance = _variance(setting, pull)[:, 0]
    return limits.no_variance(_NOT_BALANCED, not also_in_strata and len(setting.occurring) > 1)


def _pulled(setting: Setting, pull: float) -> Limits:
    """An arm's probability falls by `pull` × its excess share. Infinity keeps the imbalance bounded."""
    limits = Limits(np.broadcast_to(setting.spec.shares, setting.means.shape))
    limits.variance = _variance(setting, pull) / setting.stratum_probabilities
    limits.lower_bound[:] = 0
    return limits


def _variance(setting: Setting, pull: float) -> Floats:
    return setting.spec.shares * (1 - setting.spec.shares) / (1 + 2 * pull)
