"""The monitored statistic of each comparison. Arrays are (arms but the control, strata or 1, batch)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.analysis.comparisons import Comparisons
from app.analysis.data import TrialData
from app.analysis.wald import concurrent_rows, overall_differences, shared_strata, stratifies
from app.common.arrays import Floats
from app.inference.effects import Effect, Null, WaldEffect
from app.inference.estimates import Estimates, differences, ratio
from app.outcomes.base import Tally
from app.spec.monitoring import Monitoring


@dataclass(frozen=True)
class Contrasts:
    """Each arm against the control, in the plan's scope."""

    data: TrialData
    plan: Monitoring
    estimated: bool = True  # False spares work where only `benefit_z` and `harm_z` are read

    @cached_property
    def comparisons(self) -> Comparisons:
        return Comparisons(self.data, self.plan.scope, tests_only=not (self.estimated or self.plan.margin))

    @cached_property
    def differences(self) -> Estimates:
        """Arm minus control, with the Wald variance."""

        def of(tally: Tally) -> Floats:
            if self.plan.scope == "strata":
                return differences(tally.estimates()).stacked()
            return overall_differences(tally, self.data.stratified).stacked()[:, :, None]

        return Estimates(*concurrent_rows(self.data, of)[:, 1:])

    @cached_property
    def outcomes(self) -> Floats:
        """(2, ...): those that the statistic uses, on the control and on the arm."""
        if self.plan.statistic == "analysis" or self.plan.scope == "strata":
            return self.comparisons.outcomes

        def used(tally: Tally) -> Floats:
            counted = shared_strata(tally) | ~stratifies(tally, self.data.stratified)
            return np.asarray(
                np.sum([tally.outcomes[0] * counted, tally.outcomes * counted], 2, keepdims=True)
            )

        return concurrent_rows(self.data, used)[:, 1:]

    @cached_property
    def effect(self) -> Effect:
        """On the scale of the analysis, or of a difference in responses for the other statistics."""
        match self.plan.statistic:
            case "analysis":
                return self.comparisons.effect
            case "arcsine":
                return self.data.spec.outcome.compare_by_arcsine(self.comparisons.pooled_pairs)
            case "score":
                return _ScoreTest(self)
            case "wald":
                return WaldEffect(self.differences.value, self.differences.variance, "Wald test")

    @property
    def direction(self) -> int:
        """What turns the effect into a benefit, and back."""
        return self.plan.direction(self.data.spec)

    @cached_property
    def harm_z(self) -> Floats:
        """Positive favours the arm. It leaves out any margin."""
        return self._if_enough(self.effect.z)

    @cached_property
    def benefit_z(self) -> Floats:
        """Positive favours the arm, less the margin. NaN below `min_outcomes`, or where there is no test."""
        if not self.plan.margin:
            return self.harm_z
        return self._if_enough(self.effect.z_at(self.plan.null(self.data.spec)))

    def _if_enough(self, z: Floats) -> Floats:
        return np.where(self.outcomes.min(0) >= self.plan.min_outcomes, self.direction * z, np.nan)


@dataclass(frozen=True)
class _ScoreTest(Effect):
    """The Wald difference, over its standard error under the null."""

    contrasts: Contrasts

    @property
    def search(self) -> tuple[float, float]:
        return 1.0, 1.0

    @cached_property
    def value(self) -> Floats:
        return self.contrasts.differences.value

    def z_at(self, null: Null) -> Floats:
        data, by_arm = self.contrasts.data, np.insert(np.broadcast_to(null, self.value.shape), 0, 0, axis=0)

        def variance(tally: Tally) -> Floats:
            if self.contrasts.plan.scope == "strata":
                return tally.null_variances(by_arm)[None]
            plain, chosen = tally.pooled().null_variances(by_arm), stratifies(tally, data.stratified)
            return (np.where(chosen, _stratified_variance(tally, by_arm), plain) if chosen.any() else plain)[
                None
            ]

        return Estimates(self.value - null, concurrent_rows(data, variance)[0, 1:]).z


def _stratified_variance(tally: Tally, null: Floats) -> Floats:
    """Of the stratified difference, from each stratum's own null rates.

    The factor n / (n - 1) matters in small strata. With no margin it makes each term the exact variance over
    the permutations of the stratum's outcomes, as in the Mantel-Haenszel test.
    """
    shared = shared_strata(tally)
    sizes, pair = shared * tally.outcomes.sum(0), tally.outcomes + tally.outcomes[0]
    terms = np.where(shared, tally.null_variances(null) * ratio(pair, pair - 1), 0)
    return ratio((sizes**2 * terms).sum(1, keepdims=True), sizes.sum(1, keepdims=True) ** 2)
