"""One trial's analyses as users read them, with None and a reason in place of NaN."""

from dataclasses import dataclass
from functools import cached_property
from math import exp, isfinite, isnan

import numpy as np

from app.analysis import wording
from app.analysis.comparisons import Comparisons
from app.analysis.data import TrialData
from app.analysis.results import ComparedOutcomes, ComparisonAnalysis, Homogeneity
from app.common.arrays import TIE, Array, Floats
from app.inference.effects import common_effect_test
from app.inference.estimates import NORMAL_975, two_sided_p

_LARGEST_LOG = 700  # of a ratio that is shown as finite


def finite(value: float) -> float | None:
    """As JSON can hold it: with no NaN, infinity or negative zero."""
    return float(value) + 0.0 if isfinite(value) else None


def shown(value: float, is_ratio: bool) -> float | None:
    """From the working scale."""
    return finite(exp(value) if is_ratio and value < _LARGEST_LOG else np.inf if is_ratio else value)


@dataclass(frozen=True)
class Analyses:
    """For a batch of one."""

    comparisons: Comparisons

    @cached_property
    def _figures(self) -> Floats:
        effect = self.comparisons.effect
        rows = (
            effect.value,
            effect.limit(NORMAL_975),
            effect.limit(-NORMAL_975),
            effect.z,
            two_sided_p(effect.z),
        )
        return np.array(rows)[..., 0]

    @cached_property
    def _methods(self) -> Array:
        method = np.asarray(self.comparisons.effect.method, dtype=object)
        return np.broadcast_to(method, self.comparisons.outcomes.shape[1:])[..., 0]

    @cached_property
    def _events(self) -> Floats | None:
        spec = self.comparisons.data.spec
        events = spec.outcome.counting(self.comparisons.pairs, spec.counts_failures).events()
        return None if events is None else events.sum(1)[..., 0]

    def analysis(self, other: int, scope: int = 0) -> ComparisonAnalysis:
        """`other` is the arm's position among those that are not the control."""
        comparisons, spec = self.comparisons, self.comparisons.data.spec
        value, low, high, z, p = self._figures[:, other, scope].tolist()
        names = [spec.arm_names[arm] for arm in (comparisons.control, comparisons.arms[other])]
        counts, is_ratio = comparisons.outcomes[:, other, scope, 0].tolist(), spec.measure != "difference"
        lean = spec.analysis_direction * (value if isnan(z) else z)
        tied = isnan(lean) or abs(z) <= TIE or lean == 0
        return ComparisonAnalysis(
            measure=spec.measure,
            event=spec.counted_event,
            estimate=shown(value, is_ratio),
            ci=None if isnan(low) or isnan(high) else (shown(low, is_ratio), shown(high, is_ratio)),
            z=finite(z),
            p=finite(p),
            method=self._methods[other, scope],
            patients=ComparedOutcomes.of(counts),
            events=None if self._events is None else ComparedOutcomes.of(self._events[:, other, scope]),
            favours=None if tied else names[lean > 0],
            reason=self._reason(other, scope, names, counts),
        )

    def _reason(self, other: int, scope: int, names: list[str], counts: list[float]) -> str | None:
        data, (value, low, high, z, _) = self.comparisons.data, self._figures[:, other, scope].tolist()
        if empty := [name for name, count in zip(names[::-1], counts[::-1], strict=True) if not count]:
            return (
                f"{wording.no_outcomes_on(empty)}{wording.WHILE_BOTH_OPEN if data.has_closures.any() else ''}"
            )
        if not self.comparisons.shared_layers[other, scope, 0]:
            return wording.NO_COMMON_STRATUM
        is_ratio = data.spec.measure != "difference"
        if isnan(z) and isnan(value) and data.adjust and data.adaptive:
            return wording.NO_REGRESSION
        if isnan(value) and data.adjust and not isnan(z):
            return wording.NO_ESTIMATE
        causes = [
            isnan(z) and wording.NO_VARIATION,
            isnan(value) and wording.NO_RATIO,
            is_ratio and value >= _LARGEST_LOG and wording.INFINITE_RATIO,
            (isnan(low) or isnan(high)) and not isnan(value) and wording.NO_INTERVAL,
            is_ratio and high >= _LARGEST_LOG and wording.NO_UPPER_LIMIT,
        ]
        return "; ".join(wording.in_terms_of(data.spec.outcome, cause) for cause in causes if cause) or None


def interactions(data: TrialData, control: int, by_stratum: Comparisons) -> list[Homogeneity]:
    """For each other arm, the test that its effect is the same in every stratum of the analysis."""
    if data.spec.analysis_stratifiers != data.spec.stratifiers:
        by_stratum = Comparisons(data, "analysis strata", control)
    if by_stratum.outcomes.shape[2] == 1:
        return [Homogeneity(chi2=None, df=None, p=None, reason=wording.ONE_STRATUM)] * len(by_stratum.arms)
    test = common_effect_test(by_stratum.effect)
    return [
        Homogeneity(chi2=chi2, df=df, p=p, reason=None)
        if df > 0
        else Homogeneity(chi2=None, df=None, p=None, reason=wording.TOO_FEW_COMPARED)
        for chi2, df, p in zip(*(array[:, 0].tolist() for array in (test.chi2, test.df, test.p)), strict=True)
    ]
