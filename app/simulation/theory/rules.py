"""What the chains and the urns share: a row of probabilities or balls for each arm and outcome.

Matrices are (strata, arms, arms), with a row for the arm that had the outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.common.arrays import Flags, Floats
from app.simulation.theory.limits import Setting
from app.simulation.theory.targeted import slopes

_MAX_ENTRIES = 60_000  # strata × arms²


@dataclass(frozen=True)
class Rule:
    on_success: Floats
    on_failure: Callable[[Floats], Floats]  # of the estimated rates, (arms, strata)
    estimates: bool = False

    def mean(self, rates: Floats) -> Floats:
        return np.asarray(self.on_failure(rates) + rates.T[..., None] * self.swing(rates))

    def swing(self, rates: Floats) -> Floats:
        """What a success changes."""
        return self.on_success - self.on_failure(rates)

    def steer(self, rates: Floats, shares: Floats) -> Floats:
        """Row k: how an outcome's mean row moves with arm k's estimate, at shares (strata, arms)."""
        if not self.estimates:
            return np.zeros((*shares.shape, len(rates)))
        failures = shares * (1 - rates.T)
        found = slopes(lambda moved: np.einsum("sk,skj->js", failures, self.on_failure(moved)), rates, rates)
        return found.transpose(2, 0, 1)


def splitting(arms: int, alpha: float) -> Rule:
    """A success counts for its own arm, and a failure for the others."""

    def split(rates: Floats) -> Floats:
        claims = (1 - np.eye(arms)) * rates.T[:, None] ** alpha
        return np.asarray(claims / claims.sum(-1, keepdims=True))

    return Rule(np.eye(arms), split, alpha > 0)


def tabled(on_success: Floats | list[list[float]], on_failure: Floats | list[list[float]]) -> Rule:
    failure = np.array(on_failure, dtype=float)
    return Rule(np.array(on_success, dtype=float), lambda rates: failure)


def usable_rates(rule: Rule, setting: Setting) -> tuple[Floats, Flags]:
    """The rates, with a stand-in in the strata whose rates leave an estimated split undefined; and those."""
    undefined = setting.extreme & rule.estimates
    return np.where(undefined, 0.5, setting.means), undefined


def too_large(setting: Setting) -> bool:
    return setting.means.size * len(setting.means) > _MAX_ENTRIES


def weighted_products(left: Floats, weights: Floats, right: Floats) -> Floats:
    """The sum over rows of weight × the outer product of the two rows."""
    return np.asarray((left * weights[..., None]).swapaxes(-1, -2) @ right)


def diagonals(matrices: Floats, setting: Setting) -> Floats:
    """(arms, strata): from covariances for each stratum's own patients to variances for the trial's."""
    return np.asarray(np.einsum("skk->ks", matrices) / setting.stratum_probabilities)


def least_variance(gradient: Floats, shares: Floats, setting: Setting) -> Floats:
    """Zhang's Theorem 6.1, where row k of `gradient` is the limit's derivative in arm k's rate."""
    errors = (setting.means * (1 - setting.means)).T / (shares * setting.seen)
    return diagonals(weighted_products(gradient, errors, gradient), setting)
