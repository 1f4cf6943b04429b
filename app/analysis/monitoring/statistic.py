"""The monitored statistic of each comparison. Arrays are (arms, strata or 1, batch); the control's row is NaN."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.analysis.wald import overall_differences, shared_strata, stratifies
from app.common.arrays import Flags, Floats
from app.inference.estimates import Estimates, differences, ratio
from app.outcomes.base import Tally
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

_HALVINGS = 40


def benefit_z(spec: TrialSpec, plan: Monitoring, tally: Tally, stratified: bool | Flags) -> Floats:
    """Positive favours the arm over the control, less the margin. NaN below `min_outcomes` or if undefined."""
    return Contrasts(spec, plan, tally, stratified).benefit_z


def direction(spec: TrialSpec) -> int:
    """What turns arm minus control into a benefit, and back."""
    return 1 if spec.outcome.higher_is_better else -1


@dataclass(frozen=True)
class Contrasts:
    """Each arm against the control, in the plan's scope."""

    spec: TrialSpec
    plan: Monitoring
    tally: Tally
    stratified: bool | Flags

    @cached_property
    def differences(self) -> Estimates:
        """Arm minus control, with the Wald variance."""
        if self.plan.scope == "strata":
            return differences(self.tally.estimates())
        overall = overall_differences(self.tally, self.stratified)
        return Estimates(overall.value[:, None], overall.variance[:, None])

    @cached_property
    def outcomes(self) -> tuple[Floats, Floats]:
        """Those that the comparison uses, on the arm and on the control."""
        counts = self.tally.outcomes
        if self.plan.scope == "strata":
            return counts, np.broadcast_to(counts[0], counts.shape)
        used = shared_strata(self.tally) | ~stratifies(self.tally, self.stratified)
        return (counts * used).sum(1, keepdims=True), (counts[0] * used).sum(1, keepdims=True)

    @cached_property
    def tested(self) -> Estimates:
        """How far the difference lies from the plan's null, with the variance that its statistic uses."""
        return self._against(-direction(self.spec) * self.plan.margin)

    @cached_property
    def benefit_z(self) -> Floats:
        z = direction(self.spec) * self.tested.z
        return np.where(np.minimum(*self.outcomes) >= self.plan.min_outcomes, z, np.nan)

    def interval(self, critical_value: float) -> tuple[Floats, Floats]:
        """The differences that the plan's statistic does not reject at this finite critical value."""
        if self.plan.statistic == "score":
            return self._score_limit(-1, critical_value), self._score_limit(1, critical_value)
        reach = critical_value * self.differences.se
        return self.differences.value - reach, self.differences.value + reach

    def _against(self, null: Floats | float) -> Estimates:
        """Tests that arm minus control is `null`."""
        variance = self._score_variance(null) if self.plan.statistic == "score" else self.differences.variance
        return Estimates(self.differences.value - null, variance)

    def _score_variance(self, null: Floats | float) -> Floats:
        tally = self.tally
        if self.plan.scope == "strata":
            return tally.null_variances(null)
        plain, chosen = tally.pooled().null_variances(null), stratifies(tally, self.stratified)
        return np.where(chosen, _stratified_variance(tally, null), plain) if chosen.any() else plain

    def _score_limit(self, side: int, critical_value: float) -> Floats:
        inside = np.nan_to_num(self.differences.value)
        outside = np.full(inside.shape, float(side))
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            rejected = np.abs(self._against(middle).z) >= critical_value
            inside, outside = np.where(rejected, inside, middle), np.where(rejected, middle, outside)
        return np.where(np.isnan(self.differences.value), np.nan, outside)


def _stratified_variance(tally: Tally, null: Floats | float) -> Floats:
    """Of the stratified difference, from each stratum's own null rates.

    The factor n / (n - 1) matters in small strata. With no margin it makes each term the exact variance over
    the permutations of the stratum's outcomes, as in the Mantel-Haenszel test.
    """
    shared = shared_strata(tally)
    sizes, pair = shared * tally.outcomes.sum(0), tally.outcomes + tally.outcomes[0]
    terms = np.where(shared, tally.null_variances(null) * ratio(pair, pair - 1), 0)
    return ratio((sizes**2 * terms).sum(1, keepdims=True), sizes.sum(1, keepdims=True) ** 2)
