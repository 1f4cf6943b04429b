"""A batch of trials as it runs: its allocator, and each patient's row if the analysis is a regression."""

from dataclasses import replace

import numpy as np

from app.analysis.data import PatientData, TrialData, adjustment_columns
from app.common.arrays import Floats, Ints
from app.methods.allocator import Allocator
from app.spec.columns import Columns
from app.spec.patients import Patients
from app.spec.trial import TrialSpec


class PatientLog:
    """A step is one enrollment in each trial, so it is also the patient's row."""

    def __init__(self, allocator: Allocator, steps: int, spec: TrialSpec | None = None) -> None:
        """`spec` is that of the outcome that is analysed, by default the method's own."""
        self.allocator, self._spec, self._enrolled = allocator, spec or allocator.method.spec, 0
        self._adjust, self._kept = (
            allocator.method.adjustment(self._spec),
            allocator.needs_patients(self._spec),
        )
        shape = (steps if self._kept else 0, allocator.state.batch)
        columns = np.empty((Columns(self._spec, list(self._adjust)).count - 1, *shape))
        self._rows = PatientData(
            np.full(shape, -1, np.int8), np.full(shape, np.nan), np.zeros(shape, np.intp), columns
        )

    def expect(self, steps: range, levels: Ints, values: Floats) -> None:
        """The covariates of the patients to come, (variables, steps, trials or 1)."""
        if self._kept:
            rows = slice(steps.start, steps.stop)
            self._rows.key[rows] = self._spec.group_of(levels)
            self._rows.columns[:, rows] = adjustment_columns(self._spec, self._adjust, levels, values)

    def assign(
        self, step: int, patients: Patients, arm: Ints, spare: Floats | None = None, period: int | None = None
    ) -> Floats | None:
        if self._kept:
            self._rows.arm[step, patients.columns], self._enrolled = arm, step + 1
            if self.allocator.state.open is not None:
                own = self.allocator.period_of(step, patients.columns) if period is None else period
                self._rows.key[step, patients.columns] += own * self._spec.group_count
        return self.allocator.assign(patients, arm, spare, period)

    def observe(
        self,
        patients: Patients,
        arm: Ints,
        value: Floats,
        memo: Floats | None,
        step: Ints | int,
        period: int | None = None,
    ) -> None:
        if self._kept:
            self._rows.value[step, patients.columns if isinstance(step, int) else patients.trial] = value
        if period is None and self.allocator.state.open is not None:
            self.allocator.observe(
                patients, arm, value, memo, self.allocator.period_of(step, patients.columns)
            )
        else:
            self.allocator.observe(patients, arm, value, memo, period)

    def data(self, values: Floats | None = None) -> TrialData:
        """`values`, (steps, trials or 1), are the outcomes to analyse where the method is not told of them."""
        rows = self._rows if values is None else replace(self._rows, value=values)
        return self.allocator.data(rows.first(self._enrolled) if self._kept else None, self._spec)

    def final_data(self) -> TrialData:
        return self.data()

    def data_of(self, trials: Ints) -> TrialData:
        """What a look at these trials sees now."""
        return self.data().of_trials(trials)
