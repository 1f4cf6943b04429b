"""What a method's theory starts from, and what it finds. Arrays are (arms, strata)."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from app.common.arrays import TIE, Flags, Floats, Ints
from app.spec.trial import TrialSpec

EXTREME_RATE = "A success rate is 0 or 1, where the theorem does not hold."
FLOOR_BINDS = "The floor design.min_probability binds at the limit, which the theorem does not cover."
NOT_NORMAL = "The response varies within a stratum, so its spread there is not the scenario's sd."
NO_SHARE = "An arm's share is all but 0, so it has no normal limit."
TOO_LARGE = "There are too many strata and arms to work out the variance quickly."


@dataclass(frozen=True)
class Truth:
    """Patients are independent, and their responses do not change over the trial."""

    stratum_probabilities: Floats  # (strata,)
    means: Floats  # (arms, strata): success rates or means, averaged over each stratum
    sds: Floats | None = None  # (arms,): of a continuous outcome, which is normal at given covariates
    varies_within_strata: bool = False  # whether the response also depends on covariates within a stratum
    missing: float = 0.0  # the chance that an outcome never arrives
    delayed: bool = False


Where = Flags | np.bool_ | bool  # some strata, all or none


class NoLimit(Exception):
    """No theorem applies in any stratum. The message is the reason."""


@dataclass(frozen=True)
class Setting(Truth):
    """The truth in the strata that occur."""

    occurring: Ints = field(kw_only=True)  # their positions among all strata
    spec: TrialSpec = field(kw_only=True)

    @property
    def seen(self) -> float:
        return 1 - self.missing

    @property
    def extreme(self) -> Flags:
        """(strata,): whether some success rate is 0 or 1."""
        return np.asarray(self.spec.outcome.degenerate(self.means).any(0))

    @property
    def normal_sds(self) -> Floats:
        """(arms, 1), for a theorem that needs the outcome's distribution in each stratum."""
        if self.varies_within_strata:
            raise NoLimit(NOT_NORMAL)
        return self.positive_sds

    @property
    def sds_if_any(self) -> Floats | None:
        return self.positive_sds if self.spec.outcome.takes_sd else None

    @property
    def positive_sds(self) -> Floats:
        if self.sds is None or not (self.sds > 0).all():
            raise NoLimit("The theorem needs a standard deviation above 0 on every arm.")
        return self.sds[:, None]


class Limits:
    """Figures by stratum, NaN where absent. Variances are multiplied by the patients of the whole trial."""

    def __init__(self, allocation: Floats) -> None:
        self.allocation = np.array(allocation, dtype=float)
        self.variance = np.full(allocation.shape, np.nan)
        self.lower_bound = np.full(allocation.shape, np.nan)
        # What the covariances between strata add to the overall figures, by arm.
        self.variance_between: Floats | float = 0.0
        self.bound_between: Floats | float = 0.0
        # For a method that controls the whole trial, where the strata's variances may be unknown.
        self.overall_variance: Floats | None = None
        self.reasons: list[list[str]] = [[] for _ in allocation.T]
        self.notes: list[str] = []

    def no_limit(self, reason: str, where: Where = True) -> Self:
        """The reason replaces those given for the variance and the bound alone."""
        for stratum in np.flatnonzero(where & ~np.isnan(self.allocation[0])):
            self.reasons[stratum].clear()
        return self._withhold(reason, where, self.allocation, self.variance, self.lower_bound)

    def limit_only(self, reason: str, where: Where = True) -> Self:
        return self._withhold(reason, where, self.variance, self.lower_bound)

    def no_variance(self, reason: str, where: Where = True) -> Self:
        return self._withhold(reason, where, self.variance)

    def no_bound(self, reason: str, where: Where = True) -> Self:
        return self._withhold(reason, where, self.lower_bound)

    def noting(self, note: str, applies: bool = True) -> Self:
        self.notes += [note] if applies else []
        return self

    def _withhold(self, reason: str, where: Where, *figures: Floats) -> Self:
        strata = np.flatnonzero(where & ~np.isnan(self.allocation[0]))
        for stratum in strata:
            self.reasons[stratum].append(reason)
        for figure in figures:
            figure[:, strata] = np.nan
        return self


def at_floor(shares: Floats, floor: float) -> Flags:
    """(strata,)"""
    return np.asarray((floor > 0) & (shares <= floor + TIE).any(0))
