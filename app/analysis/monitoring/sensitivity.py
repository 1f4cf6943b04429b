"""What stands beside a look's main result: the per-protocol result, the extremes for missing outcomes, and losses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.analysis.comparisons import Comparisons, Scope
from app.analysis.data import PatientData, TrialData
from app.analysis.findings import Analyses, finite
from app.analysis.monitoring.results import Losses, Sensitivity
from app.analysis.results import ComparedOutcomes
from app.common.arrays import Flags, Floats
from app.inference.estimates import two_sided_p
from app.inference.proportions import ScoreEffect

_FLAGGED_BELOW = 0.05


@dataclass(frozen=True)
class Conduct:
    """What befell each patient, (patients, 1)."""

    off_protocol: Flags
    withdrawn: Flags


@dataclass(frozen=True)
class Sensitivities:
    """For a batch of one, with its `patients`."""

    main: Analyses
    conduct: Conduct

    def of(self, other: int, scope: int) -> Sensitivity:
        best, worst = self._extremes
        return Sensitivity(
            per_protocol=self._per_protocol.analysis(other, scope),
            best_case=best.analysis(other, scope),
            worst_case=worst.analysis(other, scope),
            assumed=self._assumed,
            missing=self._losses(self._missing, other, scope),
            withdrawn=self._losses(self._withdrawn, other, scope),
        )

    @property
    def _data(self) -> TrialData:
        return self.main.comparisons.data

    @property
    def _patients(self) -> PatientData:
        assert self._data.patients is not None
        return self._data.patients

    @property
    def _scope(self) -> Scope:
        return self.main.comparisons.scope

    def _with(self, changed: Flags, values: Floats | float) -> Analyses:
        if not changed.any():
            return self.main
        data = self._data.with_values(np.where(changed, values, self._patients.value))
        return Analyses(Comparisons(data, self._scope))

    @cached_property
    def _per_protocol(self) -> Analyses:
        return self._with(self.conduct.off_protocol, np.nan)

    @cached_property
    def _range(self) -> tuple[float, float]:
        """The worst and the best outcome: as declared, or else as seen so far."""
        outcome, values = self._data.spec.outcome, self._patients.value
        low, high = outcome.extremes(values[~np.isnan(values)])
        return (low, high) if outcome.higher_is_better else (high, low)

    @property
    def _assumed(self) -> tuple[str, str]:
        outcome = self._data.spec.outcome
        worst, best = (outcome.in_words(outcome.value_of(value)) for value in self._range)
        return worst, best

    @cached_property
    def _extremes(self) -> tuple[Analyses, Analyses]:
        (worst, best), on_control = self._range, self._patients.arm == 0
        missing = np.isnan(self._patients.value)
        return self._with(missing, np.where(on_control, worst, best)), self._with(
            missing, np.where(on_control, best, worst)
        )

    def _rates(self, marked: Flags) -> ScoreEffect:
        """Compares how often patients are marked, within the same strata and periods as the outcome."""
        data = replace(self._data.with_values(np.where(marked, 1.0, np.nan)), adjust=())
        pairs = Comparisons(data, self._scope).pairs
        return ScoreEffect("difference", pairs.outcomes, pairs.assigned)

    @cached_property
    def _missing(self) -> ScoreEffect:
        return self._rates(np.isnan(self._patients.value))

    @cached_property
    def _withdrawn(self) -> ScoreEffect:
        return self._rates(self.conduct.withdrawn)

    @staticmethod
    def _losses(rates: ScoreEffect, other: int, scope: int) -> Losses:
        lost, among = (
            ComparedOutcomes.of(counts[:, :, other, scope, 0].sum(1))
            for counts in (rates.events, rates.totals)
        )
        p = finite(two_sided_p(rates.z)[other, scope, 0])
        return Losses(patients=lost, randomized=among, p=p, differ=p is not None and p < _FLAGGED_BELOW)
