"""Markov chains: the stationary distribution, and the central limit theorem by the fundamental matrix."""

import numpy as np

from app.common.arrays import TIE, Floats
from app.methods.base import with_floor
from app.methods.response_adaptive.markov import ChainMethod, MarkovChain, PlayTheWinner, UpAndDown
from app.simulation.theory.limits import EXTREME_RATE, TOO_LARGE, Limits, NoLimit, Setting
from app.simulation.theory.rules import (
    Rule,
    diagonals,
    least_variance,
    splitting,
    tabled,
    too_large,
    usable_rates,
    weighted_products,
)


def play_the_winner(method: PlayTheWinner, setting: Setting) -> Limits:
    stay = np.eye(len(setting.means))
    rule = tabled(stay, np.roll(stay, 1, axis=1)) if method.cyclic else splitting(len(stay), method.alpha)
    return _chain(method, rule, np.ones_like(stay), setting)


def markov_chain(method: MarkovChain, setting: Setting) -> Limits:
    rule = tabled(method.on_success, method.on_failure)
    return _chain(method, rule, np.ones_like(rule.on_success), setting)


def up_and_down(method: UpAndDown, setting: Setting) -> Limits:
    stay, doses = np.eye(len(setting.means)), np.arange(len(setting.means))
    up, down = stay.take(doses + 1, axis=0, mode="clip"), stay.take(doses - 1, axis=0, mode="clip")
    rise = method.quantile / (1 - method.quantile)
    return _chain(method, tabled(rise * up + (1 - rise) * stay, down), stay, setting)


def _chain(method: ChainMethod, given: Rule, on_missing: Floats, setting: Setting) -> Limits:
    if setting.delayed:
        raise NoLimit("The theorem for a Markov chain needs each outcome before the next patient.")

    def guarded(rows: Floats) -> Floats:
        arms_first = np.moveaxis(rows, -1, 0)
        return np.moveaxis(with_floor(arms_first / arms_first.sum(0), method.min_probability, None), 0, -1)

    rule = Rule(guarded(given.on_success), lambda rates: guarded(given.on_failure(rates)), given.estimates)
    rates, undefined = usable_rates(rule, setting)
    moves = setting.seen * rule.mean(rates) + setting.missing * guarded(on_missing)
    stay = np.eye(len(rates))
    # This matrix is singular just when the chain has more than one closed class.
    reducible = np.linalg.svd(stay - moves + 1, compute_uv=False)[:, -1] < TIE
    moves[reducible] = 1 / len(rates)
    shares = np.linalg.inv(stay - moves + 1).sum(1).clip(0)
    limits = Limits(shares.T)
    if too_large(setting):
        limits.limit_only(TOO_LARGE)
    else:
        limits.variance, limits.lower_bound = _spread(rule, rates, moves, shares, setting)
    limits.no_limit(EXTREME_RATE, undefined)
    limits.no_limit(
        "The chain can be trapped in more than one set of arms, so chance decides its limit.", reducible
    )
    vanishing = (shares < TIE).any(1)
    limits.limit_only(
        "The chain all but leaves an arm, whose rate it then cannot learn.", vanishing & rule.estimates
    )
    limits.no_bound(
        "The lower bound needs every rate and share between 0 and 1.", setting.extreme | vanishing
    )
    return limits.noting(
        "A missing outcome changes the next assignment, and so the limit.", setting.missing > 0
    )


def _spread(
    rule: Rule, rates: Floats, moves: Floats, shares: Floats, setting: Setting
) -> tuple[Floats, Floats]:
    """The variance and its lower bound."""
    stay, noise = np.eye(len(rates)), (rates * (1 - rates)).T
    fundamental = np.linalg.inv(stay - moves + shares[:, None])
    steer, swing = setting.seen * rule.steer(rates, shares), rule.swing(rates)
    step = shares[..., None] * stay - weighted_products(moves, shares, moves)
    if rule.estimates:
        # The outcome that moves the chain also moves the estimate, hence the last two terms.
        together = weighted_products(steer, noise, swing)
        step += 2 * weighted_products(steer, noise / (shares * setting.seen), steer) + together + together.mT
    gradient = (steer + setting.seen * shares[..., None] * swing) @ fundamental
    return diagonals(fundamental.mT @ step @ fundamental, setting), least_variance(gradient, shares, setting)
