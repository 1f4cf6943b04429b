"""One regression per arm, fitted when it is read and only where an outcome has come in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.inference.fitting.least_squares import least_squares
from app.inference.fitting.logistic import expit, fit_logistic, logistic_variances
from app.methods.columns import Columns
from app.methods.estimates import Responses, spread
from app.methods.records import Records
from app.methods.response_models import ResponseModel
from app.methods.state import State
from app.spec.patients import Patients

RIDGE = 0.1
# Reported log odds take only the ridge that keeps them finite. Where it, and not the data, holds one in
# place, the variance is near its inverse.
_TRACE_OF_RIDGE, _LARGEST_VARIANCE = 1e-8, 1e4
_LEAST_RATE = 1e-12


@dataclass(frozen=True)
class Coefficients:
    """Each arm's maximum likelihood fit, without the ridge that steadies the allocation.

    They are in log odds of success, or in the outcome's units. The intercept stands at every first level
    and at the middle of every numeric range; a numeric covariate's slope is per half of its range.
    """

    names: list[str]
    values: Floats  # (arms, columns, batch), NaN where the data do not identify them
    variances: Floats  # likewise, and NaN while a linear model has no residual spread


@dataclass(frozen=True)
class Regression(ResponseModel):
    columns: Columns

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        """At the strata's midpoints. Every factor must be a stratifier."""
        return self._responses(state, self._midpoints.T @ self._fitted(state)[..., trials], trials)

    def at(self, state: State, patients: Patients) -> Responses:
        return self.predicted(state, self.columns.of(patients.levels, patients.values), patients.columns)

    def predicted(self, state: State, columns: Floats, trials: slice | Ints) -> Responses:
        """(arms, ..., trials), from columns (columns, ..., trials)."""
        predictor = np.einsum("act,c...t->a...t", self._fitted(state)[..., trials], columns)
        return self._responses(state, predictor, trials)

    def coefficients(self, state: State) -> Coefficients:
        fits = [self._inferred(state, arm) for arm in range(len(self.spec.arms))]
        values, variances = np.array(fits).transpose(1, 0, 3, 2)
        return Coefficients(self.columns.names, values, variances)

    @cached_property
    def _midpoints(self) -> Floats:
        levels = np.zeros((len(self.spec.variables), self.spec.stratum_count), dtype=np.intp)
        values = np.zeros(levels.shape)
        levels[self.spec.stratifiers] = self.spec.stratum_levels
        for position in self.spec.stratifiers:
            if (variable := self.spec.variables[position]).numeric:
                values[position] = variable.midpoints[levels[position]]
        return self.columns.of(levels, values)

    def _fitted(self, state: State) -> Floats:
        """(arms, columns, batch)"""
        counts = self._counts(state)
        if "regression" not in state.cache:
            state.cache["regression"] = np.zeros((len(counts), self.columns.count, state.batch)), 0 * counts
        fitted, seen = state.cache["regression"]
        stale = counts != seen
        for arm in np.flatnonzero(stale.any(1)).tolist():
            trials = np.flatnonzero(stale[arm])
            fitted[arm, :, trials] = self._fit(state, arm, trials, fitted[arm, :, trials])
        seen[:] = counts
        return np.asarray(fitted)

    def _counts(self, state: State) -> Array:
        """(arms, batch): the outcomes that it has taken in."""
        raise NotImplementedError

    def _fit(self, state: State, arm: int, trials: Ints, last: Floats) -> Floats:
        """(trials, columns), as the last fit is."""
        raise NotImplementedError

    def _responses(self, state: State, predictor: Floats, trials: slice | Ints) -> Responses:
        raise NotImplementedError

    def _inferred(self, state: State, arm: int) -> tuple[Floats, Floats]:
        """The values and variances to report, (batch, columns)."""
        raise NotImplementedError


class LogisticRegression(Regression):
    @cached_property
    def _records(self) -> Records:
        return Records("logistic", len(self.spec.arms), self.columns.count)

    @property
    def kept(self) -> list[Records]:
        return [self._records]

    def observe(self, state: State, patients: Patients, arm: Ints, value: Floats) -> None:
        signed = self.columns.of(patients.levels, patients.values) * (2 * value - 1)
        self._records.add(state, patients, arm, signed)

    def _counts(self, state: State) -> Array:
        return self._records.counts(state)

    def _rows(self, state: State, arm: int, trials: slice | Ints) -> Floats:
        return np.ascontiguousarray(self._records.of_arm(state, arm, trials).transpose(2, 0, 1))

    def _fit(self, state: State, arm: int, trials: Ints, last: Floats) -> Floats:
        return fit_logistic(self._rows(state, arm, trials), last, RIDGE)

    def _responses(self, state: State, predictor: Floats, trials: slice | Ints) -> Responses:
        return Responses(expit(predictor).clip(_LEAST_RATE, 1 - _LEAST_RATE))

    def _inferred(self, state: State, arm: int) -> tuple[Floats, Floats]:
        rows = self._rows(state, arm, slice(None))
        values = fit_logistic(rows, self._fitted(state)[arm].T, _TRACE_OF_RIDGE)
        variances = logistic_variances(rows, values, _TRACE_OF_RIDGE)
        known = variances < _LARGEST_VARIANCE
        return np.where(known, values, np.nan), np.where(known, variances, np.nan)


class LinearRegression(Regression):
    """It keeps the means and centred products of the columns, with the outcome in the intercept's place."""

    def start(self, batch: int) -> dict[str, Array]:
        arms, size = len(self.spec.arms), self.columns.count
        return {
            "linear.counts": np.zeros((arms, batch)),
            "linear.means": np.zeros((arms, size, batch)),
            "linear.products": np.zeros((arms, size, size, batch)),
        }

    def observe(self, state: State, patients: Patients, arm: Ints, value: Floats) -> None:
        numbers = self.columns.of(patients.levels, patients.values)
        numbers[0] = value
        # Welford's update, which stays accurate when the mean dwarfs the spread.
        state["linear.counts"][arm, patients.trial] += 1
        count = state["linear.counts"][arm, patients.trial, None]
        deviation = numbers.T - state["linear.means"][arm, :, patients.trial]
        state["linear.means"][arm, :, patients.trial] += deviation / count
        shrunk = deviation * (1 - 1 / count)
        state["linear.products"][arm, :, :, patients.trial] += deviation[:, :, None] * shrunk[:, None]

    def _counts(self, state: State) -> Array:
        return state["linear.counts"]

    def _fit(self, state: State, arm: int, trials: Ints, last: Floats) -> Floats:
        means, products = state["linear.means"][arm, :, trials], state["linear.products"][arm, :, :, trials]
        ridged = products[:, 1:, 1:] + RIDGE * np.eye(self.columns.count - 1)
        slopes = np.linalg.solve(ridged, products[:, 1:, :1])[..., 0]
        return np.column_stack([means[:, 0] - (slopes * means[:, 1:]).sum(1), slopes])

    def _responses(self, state: State, predictor: Floats, trials: slice | Ints) -> Responses:
        slopes = self._fitted(state)[:, 1:, trials]
        with_outcome = state["linear.products"][:, 0][..., trials]
        squares = with_outcome[:, 0] - (slopes * (with_outcome[:, 1:] + RIDGE * slopes)).sum(1)
        freedom = self._counts(state)[:, trials] - self.columns.count
        shape = (len(predictor), *[1] * (predictor.ndim - 2), -1)
        return Responses(predictor, spread(squares, freedom).reshape(shape), freedom.reshape(shape))

    def _inferred(self, state: State, arm: int) -> tuple[Floats, Floats]:
        products = state["linear.products"][arm].transpose(2, 0, 1)
        return least_squares(self._counts(state)[arm], state["linear.means"][arm].T, products)
