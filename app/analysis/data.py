"""All that an analysis needs to know of a trial, or of a batch of them. The batch axis is last.

A group is the patients of one period and one stratum, who all had the same arms on offer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np

from app.common.arrays import Array, Flags, Floats, Ints
from app.outcomes.base import Tally, Value
from app.spec.columns import Columns
from app.spec.patients import Patients
from app.spec.trial import SITE, Covariates, TrialSpec

NEVER = np.iinfo(np.int32).max  # the period from which an open arm is closed


@dataclass
class Groups:
    """The tally by group. A trial keeps it once an arm closes, or if its analysis has strata of its own.

    The strata here cross the design's with the analysis's. Periods count from 0, and end as the timeline's do.
    """

    keys: Ints  # (groups,) rising: period × strata + stratum. Only those that have occurred are kept
    tally: Tally  # (arms, groups, batch)
    closed_from: Ints  # (arms, the design's strata, batch): the first period in which the arm is closed
    starts: Ints  # (later periods, batch): the patients enrolled before each, or NEVER

    @classmethod
    def first(cls, spec: TrialSpec, tally: Tally) -> Self:
        """From a tally by the design's strata, which must be empty if the analysis has others."""
        keys = np.arange(spec.stratum_count) * (spec.group_count // spec.stratum_count)
        closed_from = np.full(tally.assigned.shape, NEVER, dtype=np.int64)
        return cls(keys, tally, closed_from, np.zeros((0, tally.assigned.shape[-1]), dtype=np.int64))

    def period_of(self, position: Ints | int, trials: slice | Ints = slice(None)) -> Ints:
        """Of the patients who came after so many others."""
        return np.asarray((self.starts[:, trials] <= position).sum(0))

    def cell(self, spec: TrialSpec, patients: Patients, arm: Ints, period: Ints | int | None) -> Ints:
        """Each patient's position in the flattened tally, which grows if need be. None is the present period."""
        if period is None:
            period = self.period_of(NEVER - 1, patients.columns)
        keys = period * spec.group_count + spec.group_of(patients.levels)
        if len(new := keys[self.keys.take(self.keys.searchsorted(keys), mode="clip") != keys]):
            places = self.keys.searchsorted(new := np.unique(new))
            self.keys = np.insert(self.keys, places, new)
            self.tally = self.tally.mapped(
                lambda array: np.ascontiguousarray(np.insert(array, places, 0, axis=1))
            )
        return np.asarray(
            (arm * len(self.keys) + self.keys.searchsorted(keys)) * patients.batch + patients.trial
        )

    def close(self, closing: Flags) -> None:
        """`closing` marks cells that were open. A new period starts where that changes what a stratum offers."""
        enrolling = (self.closed_from == NEVER).sum(0) >= 2
        changed = np.flatnonzero((closing & enrolling).any((0, 1)))
        period = self.period_of(NEVER - 1)
        if len(changed) and period[changed].max() == len(self.starts):
            self.starts = np.vstack([self.starts, np.full(len(period), NEVER)])
        self.starts[period[changed], changed] = self.tally.assigned[..., changed].sum((0, 1))
        self.closed_from = np.where(closing, self.period_of(NEVER - 1), self.closed_from)

    def of_trials(self, columns: slice | Ints) -> "Groups":
        return Groups(
            self.keys, self.tally.of_trials(columns), self.closed_from[..., columns], self.starts[:, columns]
        )


@dataclass(frozen=True)
class PatientData:
    """One row for each patient, for what no tally can give. A last axis of 1 stands for every trial."""

    arm: Array  # (patients, batch), negative in a trial that had stopped
    value: Floats  # (patients, batch), NaN without an outcome
    key: Array  # (patients, batch): of the patient's group
    columns: Floats  # (columns, patients, batch): the covariates to adjust for

    def first(self, count: int) -> "PatientData":
        return PatientData(*(array[..., :count, :] for array in vars(self).values()))

    def of_trials(self, columns: slice | Ints) -> "PatientData":
        arrays = vars(self).values()
        return PatientData(*(array if array.shape[-1] == 1 else array[..., columns] for array in arrays))


@dataclass(frozen=True)
class TrialData:
    spec: TrialSpec
    tally: Tally  # (arms, the design's strata, batch)
    adaptive: bool = False  # whether the outcomes steered the allocation
    adjust: tuple[int, ...] = ()  # positions in `spec.variables`
    kept_groups: Groups | None = None
    patients: PatientData | None = None  # needed only with `adjust`

    @cached_property
    def groups(self) -> Groups:
        return self.kept_groups or Groups.first(self.spec, self.tally)

    @property
    def batch(self) -> int:
        return int(self.tally.assigned.shape[-1])

    @cached_property
    def has_closures(self) -> Flags:
        """(batch,)"""
        if self.kept_groups is None:
            return np.zeros(self.batch, dtype=bool)
        return np.asarray((self.groups.closed_from != NEVER).any((0, 1)))

    @property
    def stratified(self) -> Flags:
        """(batch,): whether the strata may have different allocations, so that pooling them would confound."""
        return self.has_closures | self.adaptive

    @cached_property
    def period(self) -> Ints:
        """(groups,)"""
        return self.groups.keys // self.spec.group_count

    @cached_property
    def design_stratum(self) -> Ints:
        """(groups,)"""
        return self._stratum_by(self.spec.stratifiers)

    @cached_property
    def analysis_stratum(self) -> Ints:
        """(groups,)"""
        return self._stratum_by(self.spec.analysis_stratifiers)

    def _stratum_by(self, positions: list[int]) -> Ints:
        spec, stratum = self.spec, np.zeros(len(self.groups.keys), dtype=np.intp)
        shape = spec.shape_of(spec.group_variables)
        for position in positions:
            at = spec.group_variables.index(position)
            stratum = stratum * shape[at] + self.groups.keys // prod(shape[at + 1 :]) % shape[at]
        return stratum

    @cached_property
    def offered(self) -> Flags:
        """(arms, groups, batch): the arms that could have been drawn."""
        return np.asarray(self.period[:, None] < self.groups.closed_from[:, self.design_stratum])

    def concurrent(self, arms: list[int] | slice) -> Tally:
        """By the design's strata: the patients, on any arm, for whom all these arms could have been drawn."""
        if not self.has_closures.any() or (counted := np.asarray(self.offered[arms].all(0))).all():
            return self.tally
        return self.groups.tally.only(counted).merged(self.design_stratum[:, None], self.spec.stratum_count)

    def of_trials(self, columns: slice | Ints) -> "TrialData":
        """`columns` must rise."""
        if not isinstance(columns, slice) and len(columns) == self.batch:
            return self
        return replace(
            self,
            tally=self.tally.of_trials(columns),
            kept_groups=self.kept_groups and self.kept_groups.of_trials(columns),
            patients=self.patients and self.patients.of_trials(columns),
        )

    def ignoring_periods(self) -> "TrialData":
        """As version 0.1.0 compared them: every patient, as though each closure had come after the last."""
        if not self.has_closures.any():
            return self
        closed_from = np.where(self.groups.closed_from == NEVER, NEVER, NEVER - 1)
        return replace(self, kept_groups=replace(self.groups, closed_from=closed_from))

    def with_values(self, values: Floats) -> "TrialData":
        """The same patients with other outcomes. A NaN leaves the outcome out."""
        assert self.patients is not None
        return self.with_patients(replace(self.patients, value=values))

    def with_patients(self, patients: PatientData) -> "TrialData":
        """Tallied afresh from these rows, in the same periods."""
        spec, batch = self.spec, self.batch
        first = Groups.first(spec, self.tally)
        arm, value, key = np.broadcast_arrays(patients.arm, patients.value, patients.key, np.empty(batch))[:3]
        only_first = spec.group_count == spec.stratum_count and not self.has_closures.any()
        keys = first.keys if only_first else np.union1d(first.keys, patients.key)
        group = key if only_first else keys.searchsorted(key)
        cell = np.multiply(arm, len(keys) * batch, dtype=np.intp)
        cell += np.arange(batch) + (group * batch if len(keys) > 1 else 0)
        enrolled, shape = arm >= 0, (len(spec.arms), len(keys), batch)
        known = enrolled & ~np.isnan(value)
        tally = replace(
            spec.outcome.tally.of_values(_where(known, cell), _where(known, value), shape),
            assigned=np.bincount(_where(enrolled, cell), minlength=prod(shape)).reshape(shape).astype(float),
        )
        data = replace(
            self, kept_groups=replace(self.kept_groups or first, keys=keys, tally=tally), patients=patients
        )
        return replace(data, tally=tally.merged(data.design_stratum[:, None], spec.stratum_count))

    def information(self, before_period: int = NEVER) -> float:
        """Of one trial: its outcomes, or its events, over the planned number."""
        counted = self.groups.tally.informative()[:, self.period < before_period]
        return float(counted.sum()) / self.spec.planned_information


def _where(kept: Flags, array: Array) -> Array:
    """Flattened. It spares the copy if all are kept."""
    return array.ravel() if kept.all() else array[kept]


class PatientRows:
    """Collects one real trial's patients, in the order of their enrollment."""

    def __init__(self, spec: TrialSpec, adjust: tuple[int, ...]) -> None:
        self.spec, self._adjust = spec, adjust
        self._needed = {at: spec.variables[at] for at in (*spec.group_variables, *adjust)}
        self._given: dict[int, list[str | float]] = {at: [] for at in self._needed}
        self._arms: list[str | None] = []
        self._periods: list[int] = []
        self.outcomes: list[Value | None] = []

    def add(
        self, covariates: Covariates, site: str | None, arm: str | None, period: int, outcome: Value | None
    ) -> None:
        for at, variable in self._needed.items():
            self._given[at].append(site or "" if variable.name == SITE else covariates[variable.name])
        self._arms.append(arm)
        self._periods.append(period)
        self.outcomes.append(outcome)

    def arrays(self) -> PatientData:
        spec, count = self.spec, len(self._arms)
        levels, values = (
            [np.zeros(count, dtype=np.intp)] * len(spec.variables),
            [np.zeros(count)] * len(spec.variables),
        )
        for at, variable in self._needed.items():
            if variable.numeric:
                values[at] = np.array(self._given[at], dtype=float)
                levels[at] = np.searchsorted(variable.cuts or [], values[at], side="right")
            else:
                levels[at] = _positions(variable.labels, self._given[at])
        shape = len(spec.variables), count
        by_variable = np.reshape(levels, shape).astype(np.intp), np.reshape(values, shape)
        return PatientData(
            _positions([None, *spec.arm_names], self._arms)[:, None] - 1,
            np.array([np.nan if value is None else spec.outcome.number(value) for value in self.outcomes])[
                :, None
            ],
            (np.array(self._periods, dtype=np.intp) * spec.group_count + spec.group_of(by_variable[0]))[
                :, None
            ],
            adjustment_columns(spec, self._adjust, *by_variable)[..., None],
        )


def _positions(labels: Sequence[object], given: Sequence[object]) -> Ints:
    position = {label: at for at, label in enumerate(labels)}
    return np.array([position[label] for label in given], dtype=np.intp)


def adjustment_columns(spec: TrialSpec, adjust: tuple[int, ...], levels: Ints, values: Floats) -> Floats:
    """(columns, ...), from (variables, ...). The strata take the place of the intercept."""
    shape = len(levels), prod(levels.shape[1:])
    # Scaling by a declared range that is far too wide would round the values away. The fit scales them itself.
    columns = Columns(spec, list(adjust), scaled=False).of(levels.reshape(shape), values.reshape(shape))[1:]
    return columns.reshape(len(columns), *levels.shape[1:])
