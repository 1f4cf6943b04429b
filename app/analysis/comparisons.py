"""Each arm against the control, by the trial's analysis. Live looks and simulated ones both come here.

A patient counts only if both arms could have been drawn for them. Arrays are (other arms, scopes, batch), where a
scope is the whole trial or one stratum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from app.analysis.data import PatientData, TrialData
from app.common.arrays import Array, Flags, Floats, Ints
from app.inference.adjustment import ROWS, Sample, adjusted_effect
from app.inference.effects import CautiousEffect, Effect, EitherEffect, RateDifference, standardized
from app.inference.fitting.stratified import Strata
from app.outcomes.base import Tally

Scope = Literal["overall", "strata", "analysis strata"]

_SAMPLE_NUMBERS = 400_000  # of trials that are fitted together: few enough to stay in the cache


@dataclass(frozen=True)
class Comparisons:
    data: TrialData
    scope: Scope = "overall"
    control: int = 0
    tests_only: bool = False  # spares a second fit where only the test of no effect is read

    @cached_property
    def arms(self) -> list[int]:
        return [arm for arm in range(len(self.data.spec.arms)) if arm != self.control]

    @cached_property
    def _scopes(self) -> tuple[Ints, int]:
        """Each group's scope, and how many there are."""
        data = self.data
        if self.scope == "overall":
            return np.zeros(len(data.groups.keys), dtype=np.intp), 1
        if self.scope == "strata":
            return data.design_stratum, data.spec.stratum_count
        return data.analysis_stratum, int(np.prod(data.spec.shape_of(data.spec.analysis_stratifiers)))

    @cached_property
    def _layers(self) -> tuple[Ints, int]:
        """Where each group falls among its scope's layers, (groups, batch or 1), and the most that a scope has.

        Arms are compared within a layer: one analysis stratum, in one period, with one set of arms on offer.
        """
        data, (scope, _) = self.data, self._scopes
        if not data.has_closures.any():
            layer = _ranks(scope, data.analysis_stratum)[:, None]
        elif self.scope == "strata":
            # A closure in another stratum changes nothing in this one.
            closed = (~data.offered).sum(0)
            layer = _ranks(scope, data.analysis_stratum)[:, None] * (closed.max() + 1) + closed
        else:
            offers = np.packbits(data.offered.swapaxes(0, 1).reshape(len(scope), -1), axis=1)
            offer = np.unique([row.tobytes() + b"." for row in offers], return_inverse=True)[1]
            layer = _ranks(scope, data.analysis_stratum, data.period, offer)[:, None]
        return layer, int(layer.max()) + 1

    @cached_property
    def _counted(self) -> Flags:
        """(other arms, groups, batch)"""
        return np.asarray(self.data.offered[self.arms] & self.data.offered[self.control])

    @cached_property
    def _cells(self) -> tuple[Tally, Floats]:
        """The control and the arm, (2, layers, other arms, scopes, batch), and the outcomes on all arms."""
        (scope, scopes), (layer, layers) = self._scopes, self._layers
        tally, label = self.data.groups.tally, layer * scopes + scope[:, None]
        if self.data.has_closures.any():
            # Patients who are merged had the same arms on offer, so any one of their groups answers for them.
            counted = np.zeros((len(self.arms), layers * scopes, self.data.batch), dtype=bool)
            counted[:, label, np.arange(self.data.batch)] = self._counted
        else:
            counted = np.ones((len(self.arms), 1, 1), dtype=bool)
        tally = tally.merged(label, layers * scopes)

        def by_layer(array: Floats) -> Floats:
            return (array * counted).reshape(len(self.arms), layers, scopes, -1).swapaxes(0, 1)

        pairs = tally.mapped(
            lambda array: np.array([by_layer(array[self.control]), by_layer(array[self.arms])])
        )
        return pairs, by_layer(tally.outcomes.sum(0))

    @property
    def pairs(self) -> Tally:
        """(2, layers, other arms, scopes, batch): the control's patients who are compared, then the arm's."""
        return self._cells[0]

    @property
    def pooled_pairs(self) -> Tally:
        """The same as one layer."""
        return self.pairs.pooled()

    @cached_property
    def outcomes(self) -> Floats:
        """(2, other arms, scopes, batch): on the control, then on the arm."""
        return np.asarray(self.pairs.outcomes.sum(1))

    @cached_property
    def shared_layers(self) -> Ints:
        return np.asarray(self.pairs.outcomes.all(0).sum(0))

    @cached_property
    def effect(self) -> Effect:
        spec, effect = self.data.spec, self._analysed()
        return RateDifference(effect) if spec.outcome.is_rate and spec.measure == "difference" else effect

    def _analysed(self) -> Effect:
        spec = self.data.spec
        pairs = spec.outcome.counting(self.pairs, spec.counts_failures)
        if spec.outcome.needs_patients:
            rows = self._regressions(adjusted=False)
            plain = spec.outcome.unadjusted_effect(rows, self.shared_layers > 1)
        else:
            plain = spec.outcome.compare(pairs, spec.measure)
        if self.data.adjust:
            return adjusted_effect(
                self._regressions(), plain, spec.outcome.regression_words(spec.measure), self.data.adaptive
            )
        if not self.data.adaptive or self._layers[1] == 1 or spec.outcome.needs_patients:
            return plain
        sizes = self._cells[1] * pairs.outcomes.all(0)
        own = standardized(spec.measure, pairs.observed(), pairs.unbiased_variances(), sizes)
        return EitherEffect(self.shared_layers > 1, CautiousEffect(plain, own), plain)

    def _regressions(self, adjusted: bool = True) -> Floats:
        data, spec = self.data, self.data.spec
        found = np.full((len(ROWS), *self.shared_layers.shape), np.nan)
        assert data.patients is not None
        rows = data.patients if adjusted else replace(data.patients, columns=data.patients.columns[:0])
        width, patients = rows.columns.shape[:2]
        step = max(_SAMPLE_NUMBERS // ((width + 4) * max(patients, 1)), 1)
        for first in range(0, data.batch, step):
            for other in range(len(self.arms)):
                for scopes, trials, sample in self._samples(rows, other, slice(first, first + step)):
                    found[:, other, scopes, first + trials] = spec.outcome.regress(
                        sample, spec.measure, spec.counts_failures, data.adaptive, not self.tests_only
                    )
        return found

    def _samples(self, rows: PatientData, other: int, trials: slice) -> Iterator[tuple[Ints, Ints, Sample]]:
        """For the scopes and trials that have outcomes on both arms."""
        data, arm, (scope, scopes), (layer, layers) = self.data, self.arms[other], self._scopes, self._layers
        patients, wanted = rows.of_trials(trials), self.shared_layers[other, :, trials] > 0
        batch = wanted.shape[1]
        group = np.zeros((1, 1), np.intp)
        if len(scope) > 1:
            group = data.groups.keys.searchsorted(patients.key).clip(max=len(scope) - 1)
        present = ~np.isnan(patients.value) & (patients.arm >= 0)
        if data.has_closures.any():
            present &= np.take_along_axis(self._counted[other, :, trials], group, 0)
        if not data.adaptive:
            present &= (patients.arm == arm) | (patients.arm == self.control)
        layer = np.take_along_axis(layer if layer.shape[1] == 1 else layer[:, trials], group, 0)
        layer = np.broadcast_to(layer, (len(present), layer.shape[1]))
        for sets, places, real in _packed(
            scope[group] * batch + np.arange(batch), present, wanted.ravel(), scopes
        ):
            trial = sets % batch

            def taken(array: Array, places: Ints = places, trial: Ints = trial) -> Array:
                if scopes == 1 and places.shape == (
                    1,
                    len(present),
                ):  # every patient, so a plain copy will do
                    return np.asarray(array.swapaxes(-1, -2)[..., trial % array.shape[-1], :])
                return np.asarray(array[..., places, trial[:, None] if array.shape[-1] > 1 else 0])

            given = taken(patients.arm)
            strata = Strata(taken(layer) * real if layers > 1 else np.zeros(real.shape, np.intp), layers)
            columns = np.ascontiguousarray(taken(patients.columns).swapaxes(0, 1))
            values = np.where(real, taken(patients.value), 0)
            yield (
                sets // batch,
                trial,
                Sample(values, columns, strata, real & (given == self.control), real & (given == arm), real),
            )


def _ranks(scope: Ints, *keys: Ints) -> Ints:
    """Numbers the different combinations of the keys from 0, within each scope."""
    distinct, position = np.unique(np.column_stack([scope, *keys]), axis=0, return_inverse=True)
    return np.asarray(position.ravel() - distinct[:, 0].searchsorted(scope))


def _packed(owner: Ints, present: Flags, wanted: Flags, scopes: int) -> Iterator[tuple[Ints, Ints, Flags]]:
    """The wanted sets, each one's patients (sets, room), and which of those are real and not padding.

    `owner` is each patient's set, (patients, batch). Sets of like size come together, so padding stays small.
    """
    if scopes == 1 and present.sum() > 0.8 * present.size:
        if len(sets := np.flatnonzero(wanted)):
            yield sets, np.arange(len(present))[None], np.ascontiguousarray(present[:, sets].T)
        return
    trial, patient = np.nonzero(present.T)
    owners = np.broadcast_to(owner, present.shape)[patient, trial]
    patient, sizes = patient[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=len(wanted))
    starts, size_class = sizes.cumsum() - sizes, np.log2(np.maximum(sizes, 16)).astype(int)
    for alike in np.unique(size_class[wanted]):
        sets = np.flatnonzero(wanted & (size_class == alike))
        places = np.arange(sizes[sets].max())
        yield sets, patient.take(starts[sets, None] + places, mode="clip"), places < sizes[sets, None]
