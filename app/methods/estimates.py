"""What the adaptive methods believe of each arm."""

from dataclasses import dataclass

import numpy as np

from app.common.arrays import Flags, Floats
from app.outcomes.tally import AnyTally, BinaryTally, ContinuousTally
from app.spec.patients import Patients


@dataclass(frozen=True)
class Responses:
    """Success rates or means, (arms, ...). For a continuous outcome, the rest broadcasts against them."""

    means: Floats
    sds: Floats | None = None
    freedom: Floats | None = None  # the residual degrees of freedom behind each standard deviation

    def usable(self, open_arms: Flags | None) -> Flags:
        """(...): for a continuous outcome, whether every open arm has enough outcomes to steer by."""
        assert self.sds is not None
        assert self.freedom is not None
        known = (self.freedom >= 2) & (self.sds > 0)
        return np.asarray((known if open_arms is None else known | ~open_arms).all(0))


@dataclass(frozen=True)
class Coefficients:
    """Each arm's maximum likelihood fit, without the ridge that steadies the allocation.

    They are in log odds of success, or in the outcome's units. The intercept stands at every first level
    and at the middle of every numeric range; a numeric covariate's slope is per half of its range.
    """

    names: list[str]
    values: Floats  # (arms, columns, batch), NaN where the data do not identify them
    variances: Floats  # likewise, and NaN while a linear model has no residual spread


def rates(successes: Floats, outcomes: Floats, prior: Floats) -> Responses:
    """Shrunk toward a first guess for each arm, (arms,), so that they are never 0 or 1."""
    return Responses((successes + prior.reshape(-1, *[1] * (successes.ndim - 1))) / (outcomes + 1))


def spread(squares: Floats, freedom: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(squares, 0) / np.maximum(freedom, 1)))


def in_every_stratum(tally: AnyTally, prior: Floats) -> Responses:
    """(arms, strata, batch), for a method that sees all strata: it pools each arm's spread within them."""
    if isinstance(tally, BinaryTally):
        return rates(tally.successes, tally.outcomes, prior)
    arm = _over_strata(tally)
    return Responses(np.where(tally.outcomes > 0, tally.means, arm.means), arm.sds, arm.freedom)


def in_own_stratum(tally: AnyTally, patients: Patients, prior: Floats, sees_all: bool = False) -> Responses:
    """(arms, n). With `sees_all` it is `in_every_stratum`, read at the patients' strata."""
    outcomes = patients.here(tally.outcomes)
    if isinstance(tally, BinaryTally):
        return rates(patients.here(tally.successes), outcomes, prior)
    means = patients.here(tally.means)
    if not sees_all:
        return Responses(means, spread(patients.here(tally.squares), outcomes - 1), outcomes - 1)
    arm = _over_strata(tally.of_trials(patients.columns))
    assert arm.sds is not None
    assert arm.freedom is not None
    return Responses(np.where(outcomes > 0, means, arm.means[:, 0]), arm.sds[:, 0], arm.freedom[:, 0])


def _over_strata(tally: ContinuousTally) -> Responses:
    """(arms, 1, batch): each arm's mean, and its standard deviation within strata."""
    total = tally.outcomes.sum(1, keepdims=True)
    freedom = total - (tally.outcomes > 0).sum(1, keepdims=True)
    means = (tally.outcomes * tally.means).sum(1, keepdims=True) / np.maximum(total, 1)
    return Responses(means, spread(tally.squares.sum(1, keepdims=True), freedom), freedom)
