"""How a method estimates each arm's response at given covariates: by stratum, kernel or regression.

A regression is fitted when it is read, and only where an outcome has come in.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.common.errors import InvalidInput
from app.inference.estimates import standard_deviation
from app.inference.fitting.least_squares import least_squares
from app.inference.fitting.logistic import expit, fit_logistic, logistic_variances
from app.methods.base import Coefficients, State
from app.outcomes.base import Responses
from app.spec.columns import Columns
from app.spec.patients import Patients
from app.spec.trial import TrialSpec

MAX_NUMBERS = 1_100_000  # 10 MB of state, with the room to grow

RIDGE = 0.1
# Reported log odds take only the ridge that keeps them finite. Where it, and not the data, holds one in
# place, the variance is near its inverse.
_TRACE_OF_RIDGE, _LARGEST_VARIANCE = 1e-8, 1e4
_LEAST_RATE = 1e-12


@dataclass(frozen=True)
class Records:
    """One array per arm, (width, room, batch), with zeros after each trial's last patient."""

    name: str
    arms: int
    width: int

    def start(self, batch: int) -> dict[str, Array]:
        rows = {f"{self.name}.{arm}": np.zeros((self.width, 0, batch)) for arm in range(self.arms)}
        return rows | {f"{self.name}.counts": np.zeros((self.arms, batch), dtype=np.int64)}

    def counts(self, state: State) -> Ints:
        """(arms, batch)"""
        return state[f"{self.name}.counts"]

    def add(self, state: State, patients: Patients, arm: Ints, numbers: Floats) -> None:
        counts = self.counts(state)
        for each in np.flatnonzero(np.bincount(arm)).tolist():
            chosen = np.flatnonzero(arm == each)
            trials = patients.trial[chosen]
            places = counts[each, trials]
            self._with_room(state, each, places.max())[:, places, trials] = numbers[:, chosen]
            counts[each, trials] = places + 1

    def of_arm(self, state: State, arm: int, trials: slice | Ints) -> Floats:
        """(width, patients, trials), as long as the longest of these trials needs."""
        return state[f"{self.name}.{arm}"][:, : self.counts(state)[arm, trials].max(), trials]

    def _with_room(self, state: State, arm: int, place: int) -> Floats:
        name = f"{self.name}.{arm}"
        if place >= state[name].shape[1]:
            more = np.zeros((self.width, 16 + place // 8, state.batch))
            state.own[name] = np.concatenate([state[name], more], axis=1)
        return state[name]


def check_room(spec: TrialSpec, kept: list[Records]) -> None:
    width = sum(records.width for records in kept)
    if width * spec.sample_size > MAX_NUMBERS:
        raise InvalidInput(
            "sample_size",
            f"must be at most {MAX_NUMBERS // width:,}, since this design keeps {width} numbers of every "
            "patient to fit its model again; lower it or choose a smaller model",
        )


@dataclass(frozen=True)
class ResponseModel:
    spec: TrialSpec

    @property
    def kept(self) -> list[Records]:
        """What it stores of every patient."""
        return []

    def start(self, batch: int) -> dict[str, Array]:
        return {}

    def observe(self, state: State, patients: Patients, arm: Ints, value: Floats) -> None:
        """Keeps what the tally does not."""

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        """(arms, strata, trials)"""
        raise NotImplementedError

    def at(self, state: State, patients: Patients) -> Responses:
        """(arms, n), at the patients' own covariates."""
        found = self.everywhere(state, patients.columns)
        means = found.means[:, patients.stratum, np.arange(len(patients))]
        if found.sds is None or found.freedom is None:
            return Responses(means)
        return Responses(means, found.sds[:, 0], found.freedom[:, 0])


@dataclass(frozen=True)
class StrataModel(ResponseModel):
    """Each stratum's own outcomes."""

    priors: Floats

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        return state.tally.of_trials(trials).responses(self.priors)

    def at(self, state: State, patients: Patients) -> Responses:
        return state.tally.responses_here(patients.here, self.priors, patients.columns)


@dataclass(frozen=True)
class KernelModel(ResponseModel):
    """The outcomes of all strata with the same categorical levels, weighted by a Gaussian of their distance."""

    priors: Floats
    bandwidth: float

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        return state.tally.of_trials(trials).responses(self.priors, self._smoothed)

    def _smoothed(self, sums: Floats, outcomes: Floats) -> Floats:
        """The weight is a product over covariates, so they are smoothed one after another."""
        arms, _, trials = outcomes.shape
        decay = -0.5 / self.bandwidth**2 * np.maximum(outcomes.sum(1, keepdims=True), 1) ** 0.4
        cells, earlier = np.stack([sums, outcomes]), 1
        for position, size in zip(self.spec.stratifiers, self.spec.stratum_shape, strict=True):
            if (variable := self.spec.variables[position]).numeric:
                cells = cells.reshape(2, arms, earlier, size, -1, trials)
                cells = _along_intervals(cells, variable.scaled(variable.midpoints), decay)
            earlier *= size
        return cells.reshape(2, *outcomes.shape)


def _along_intervals(cells: Floats, midpoints: Floats, decay: Floats) -> Floats:
    """Spreads one occupied interval at a time, so that no array has two axes of intervals."""
    smoothed = np.zeros(cells.shape)
    for source in np.flatnonzero(cells[1].any(axis=(0, 1, 3, 4))):
        weights = np.exp(decay * ((midpoints - midpoints[source]) ** 2)[:, None])
        smoothed += weights[:, None, :, None] * cells[:, :, :, source, None]
    return smoothed


@dataclass(frozen=True)
class RegressionModel(ResponseModel):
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


class LogisticRegression(RegressionModel):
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


class LinearRegression(RegressionModel):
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
        return Responses(
            predictor, standard_deviation(squares, freedom).reshape(shape), freedom.reshape(shape)
        )

    def _inferred(self, state: State, arm: int) -> tuple[Floats, Floats]:
        products = state["linear.products"][arm].transpose(2, 0, 1)
        return least_squares(self._counts(state)[arm], state["linear.means"][arm].T, products)
