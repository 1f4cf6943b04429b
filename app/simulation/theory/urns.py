"""Generalized Pólya urns: the leading eigenvector, and a Lyapunov equation for the fluctuations about it."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from app.common.arrays import TIE, Flags, Floats
from app.methods.base import AdaptiveMethod
from app.methods.response_adaptive.failures import connected
from app.methods.response_adaptive.urns import PolyaUrn, RandomizedPlayTheWinner
from app.simulation.theory.limits import (
    EXTREME_RATE,
    FLOOR_BINDS,
    NO_SHARE,
    TOO_LARGE,
    Limits,
    Setting,
    at_floor,
)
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

SLOW_MIXING = (
    "The urn's second eigenvalue is at least half its first (λ ≥ 1/2), so no finite variance is known."
)
NEARLY_SLOW = (
    "The urn's second eigenvalue is close to half its first, where the limiting variance grows without bound: "
    "a trial of any practical size varies far less than that limit."
)
NORMAL_BOUND = "The lower bound is not worked out for an urn that scores a continuous outcome."


@dataclass(frozen=True)
class Equilibrium:
    """Of urns that gain `gains`, (strata, arms, arms), on average."""

    shares: Floats  # (strata, arms)
    growth: Floats  # (strata, 1, 1): balls per outcome
    feedback: Floats  # the gains for each ball added
    second: Floats  # (strata,): λ, the largest real part of the feedback's other eigenvalues
    reducible: Flags

    @property
    def slow(self) -> Flags:
        return self.second > 0.5 - TIE

    def limits(self, floor: float) -> Limits:
        limits = Limits(self.shares.T).noting(NEARLY_SLOW, bool(((self.second > 0.4) & ~self.slow).any()))
        limits.no_limit(
            "Some arms never add balls for the others, which the theorem rules out.", self.reducible
        )
        return limits.no_limit(FLOOR_BINDS, at_floor(self.shares.T, floor))


def equilibrium(gains: Floats) -> Equilibrium:
    reducible = np.array([not connected(urn * (urn > TIE * urn.max())) for urn in gains])
    gains = np.where(reducible[:, None, None], 1.0, gains)
    values, vectors = np.linalg.eig(gains.mT)
    leading = np.abs(vectors[np.arange(len(gains)), :, values.real.argmax(1)])
    second, first = np.sort(values.real, axis=1)[:, -2:].T
    growth = first[:, None, None]
    return Equilibrium(
        leading / leading.sum(1, keepdims=True), growth, gains / growth, second / first, reducible
    )


def fluctuations(drift: Floats, noise: Floats) -> Floats:
    """The limit of n × the covariance of a row vector z whose step n is (z @ drift − z + noise)/n."""
    from scipy.linalg import solve_continuous_lyapunov

    return np.asarray(solve_continuous_lyapunov(drift.T - np.eye(len(drift)) / 2, -noise))


def polya_urn(method: PolyaUrn, setting: Setting) -> Limits:
    return _binary(method, tabled(method.on_success, method.on_failure), setting)


def randomized_play_the_winner(method: RandomizedPlayTheWinner, setting: Setting) -> Limits:
    rule = splitting(len(setting.means), method.alpha)
    if setting.spec.outcome.is_rate:
        return _binary(method, rule, setting)
    return _urn(method, rule, *_score_moments(setting), setting).no_bound(NORMAL_BOUND)


def _binary(method: AdaptiveMethod, rule: Rule, setting: Setting) -> Limits:
    rates, undefined = usable_rates(rule, setting)
    limits = _urn(method, rule, rates, rates * (1 - rates), setting).no_limit(EXTREME_RATE, undefined)
    return limits.no_bound("The lower bound needs success rates between 0 and 1.", setting.extreme)


def _urn(method: AdaptiveMethod, rule: Rule, scores: Floats, variances: Floats, setting: Setting) -> Limits:
    """An outcome's score, from 0 for a failure to 1 for a success, has these means and variances."""
    urn = equilibrium(rule.mean(scores))
    limits = urn.limits(method.min_probability)
    limits.limit_only(NO_SHARE, (urn.shares < TIE).any(1))
    if too_large(setting):
        return limits.limit_only(TOO_LARGE)
    steer, swing = rule.steer(scores, urn.shares) / urn.growth, rule.swing(scores) / urn.growth
    to_shares = np.eye(len(scores)) - urn.shares[:, None]
    usual = ~np.isnan(limits.allocation[0]) & (urn.shares >= TIE).all(1)
    settling = np.linalg.pinv(np.eye(len(scores)) - to_shares @ urn.feedback)
    gradient = (steer + urn.shares[..., None] * swing) @ settling @ to_shares
    limits.lower_bound = np.where(usual, least_variance(gradient, urn.shares, setting), np.nan)
    drift, noise = _drift(urn, to_shares, steer), _noise(urn, swing, variances.T, setting.seen)
    covariance, arms = np.full(steer.shape, np.nan), len(scores)
    for stratum in np.flatnonzero(usual & ~urn.slow):
        covariance[stratum] = fluctuations(drift[stratum], noise[stratum])[arms:-arms, arms:-arms]
    limits.variance = diagonals(covariance, setting)
    return limits.no_variance(SLOW_MIXING, urn.slow)


def _drift(urn: Equilibrium, to_shares: Floats, steer: Floats) -> Floats:
    """The state is the balls, the shares of patients and the estimates."""
    zero = np.zeros(steer.shape)
    return np.block([[to_shares @ urn.feedback, to_shares, zero], [zero, zero, zero], [steer, zero, zero]])


def _noise(urn: Equilibrium, swing: Floats, variances: Floats, seen: float) -> Floats:
    """From the arm that is drawn, from whether its outcome arrives, and from that outcome."""
    shares, zero = urn.shares, np.zeros(swing.shape)
    drawn = zero + np.eye(shares.shape[1])
    by_arm = np.block([urn.feedback, drawn, zero])
    by_arm -= shares[:, None] @ by_arm
    by_arrival = np.block([urn.feedback, zero, zero])
    by_outcome = np.block([swing, zero, drawn / shares[..., None]])
    return (
        weighted_products(by_arm, shares, by_arm)
        + weighted_products(by_arrival, shares * (1 / seen - 1), by_arrival)
        + weighted_products(by_outcome, shares * variances / seen, by_outcome)
    )


def _score_moments(setting: Setting) -> tuple[Floats, Floats]:
    """The mean and variance of a normal outcome once it is scaled to [0, 1] and clipped."""
    from scipy.special import ndtr

    outcome = setting.spec.outcome
    lowest, highest = outcome.response_range
    width = highest - lowest
    centre, sd = (setting.means - lowest) / width, setting.normal_sds / width
    low, high = -centre / sd, (1 - centre) / sd
    at_low, at_high = np.exp(-np.square([low, high]) / 2) / sqrt(2 * pi)
    inside, above = ndtr(high) - ndtr(low), ndtr(-high)
    mean = (above + centre * inside + sd * (at_low - at_high)).clip(0, 1)
    square = above + (centre**2 + sd**2) * inside + sd * (centre * at_low - (1 + centre) * at_high)
    return mean if outcome.higher_is_better else 1 - mean, (square - mean**2).clip(0)
