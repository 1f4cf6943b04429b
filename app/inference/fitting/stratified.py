"""Linear and logistic regression with an intercept for each stratum, for many data sets at once.

The intercepts are absorbed by centring within strata, so thousands of strata cost no more than one. Patients
are on the last axis: arrays are (sets, patients), and columns (sets, columns, patients).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Flags, Floats, Ints
from app.inference.estimates import SMALLEST
from app.inference.fitting.logistic import expit
from app.inference.fitting.newton import inverse_and_rank

_CERTAIN = 40.0  # the log odds of a stratum whose outcomes are all the same
_LAST_GAIN = 1e-8  # in log-likelihood
_SAFE_MOVE = 1.5
_MAX_STEPS = 40


@dataclass(frozen=True)
class Strata:
    """Each patient's stratum."""

    label: Ints
    count: int

    @cached_property
    def _cell(self) -> Ints:
        return np.asarray(self.label + self.count * np.arange(len(self.label))[:, None])

    def sums(self, values: Floats | Flags) -> Floats:
        """(sets, strata)"""
        if self.count == 1:
            return np.asarray(values.sum(-1, keepdims=True), dtype=float)
        sums = np.bincount(self._cell.ravel(), values.ravel(), len(self.label) * self.count)
        return np.asarray(sums, dtype=float).reshape(-1, self.count)

    def spread(self, by_stratum: Floats) -> Floats:
        """Each patient's own stratum's value."""
        return by_stratum if self.count == 1 else by_stratum.take(self._cell)

    def centred(self, columns: Floats, weights: Floats) -> Floats:
        totals, centred = np.maximum(self.sums(weights), SMALLEST), np.empty(columns.shape)
        for at in range(columns.shape[1]):
            centred[:, at] = columns[:, at] - self.spread(self.sums(weights * columns[:, at]) / totals)
        return centred

    def of_sets(self, sets: Ints | Flags) -> "Strata":
        return Strata(self.label[sets], self.count)


@dataclass(frozen=True)
class WeightedDesign:
    """Columns and strata under given weights: what a Newton step, a score test and a variance all need."""

    columns: Floats
    strata: Strata
    weights: Floats  # 0 for a patient who is left out

    @cached_property
    def centred(self) -> Floats:
        return self.strata.centred(self.columns, self.weights)

    @cached_property
    def totals(self) -> Floats:
        """The weight of each patient's stratum, or infinity if it has none."""
        totals = self.strata.sums(self.weights)
        return self.strata.spread(np.where(totals > 1e-200, totals, np.inf))

    @cached_property
    def _inverse_and_rank(self) -> tuple[Floats, Ints]:
        return inverse_and_rank((self.centred * self.weights[:, None]) @ self.centred.swapaxes(1, 2))

    @property
    def inverse(self) -> Floats:
        """Of the information, over the directions that the data span."""
        return self._inverse_and_rank[0]

    @property
    def rank(self) -> Ints:
        return self._inverse_and_rank[1]

    def solve(self, scores: Floats) -> tuple[Floats, Floats]:
        """The weighted least squares fit to scores / weights: the slopes, and each patient's fitted value."""
        slopes = (self.inverse @ (self.centred @ scores[..., None]))[..., 0]
        intercepts = self.strata.spread(self.strata.sums(scores)) / self.totals
        return slopes, intercepts + (slopes[:, None] @ self.centred)[:, 0]

    def unexplained(self, column: Floats) -> Floats:
        return column - self.solve(self.weights * column)[1]

    @cached_property
    def leverage(self) -> Floats:
        own = (self.centred * (self.inverse @ self.centred)).sum(1)
        return np.asarray(self.weights * (1 / self.totals + own))


@dataclass(frozen=True)
class StratifiedFit:
    design: WeightedDesign  # under the weights of the fit
    slopes: Floats  # (sets, columns)
    predictor: Floats  # also of the patients who were left out
    residuals: Floats  # 0 for those


def rescaled(columns: Floats, strata: Strata, used: Flags) -> Floats:
    """To a spread of 1 within strata, whatever their units. One that does not vary there becomes 0."""
    weights = used.astype(float)
    centred = strata.centred(columns, weights)
    squares, raw = ((part**2 @ weights[..., None]) for part in (centred, columns))
    sizes = np.maximum(weights.sum(1), 1)[:, None, None]
    centred *= (squares > 1e-24 * raw) / np.sqrt(np.maximum(squares / sizes, SMALLEST))
    return centred


def fit_linear(values: Floats, columns: Floats, strata: Strata, used: Flags) -> StratifiedFit:
    design = WeightedDesign(columns, strata, used.astype(float))
    slopes, fitted = design.solve(used * values)
    return StratifiedFit(design, slopes, fitted, used * (values - fitted))


def fit_logit(events: Floats, columns: Floats, strata: Strata, used: Flags) -> StratifiedFit:
    """By Newton's method. Under separation it stops once the likelihood no longer rises."""
    sizes, counts = strata.sums(used), strata.sums(used * events)
    mixed = (counts > 0) & (counts < sizes)
    start = np.log(np.maximum(counts, 0.5) / np.maximum(sizes - counts, 0.5))
    predictor = strata.spread(np.where(mixed, start, np.where(counts > 0, _CERTAIN, -_CERTAIN))) + 0 * events
    used = used & (strata.spread(mixed.astype(float)) > 0)
    slopes, active = np.zeros(columns.shape[:2]), np.arange(len(events))
    for _ in range(_MAX_STEPS):
        part = active if len(active) < len(events) else slice(None)
        current = _at(
            predictor[part], slopes[part], events[part], columns[part], strata.of_sets(active), used[part]
        )
        step, move = current.design.solve(current.residuals)
        length = _rising_length(current.predictor, move, events[part], used[part])
        slopes[part] += length * step
        predictor[part] += length * move
        if not len(active := active[(move * current.residuals).sum(1) > _LAST_GAIN]):
            break
    return _at(predictor, slopes, events, columns, strata, used)


def _at(
    predictor: Floats, slopes: Floats, events: Floats, columns: Floats, strata: Strata, used: Flags
) -> StratifiedFit:
    rates = expit(predictor)
    design = WeightedDesign(columns, strata, used * rates * (1 - rates))
    return StratifiedFit(design, slopes, predictor, used * (events - rates))


def _rising_length(predictor: Floats, move: Floats, events: Floats, used: Flags) -> Floats:
    """(sets, 1): halves each long step until it does not overshoot."""
    length, largest = np.ones((len(move), 1)), np.abs(used * move).max(1)
    far = np.flatnonzero(largest > _SAFE_MOVE)

    def loss(lengths: Floats | float) -> Floats:
        signed = (1 - 2 * events[far]) * (predictor[far] + lengths * move[far])
        return np.asarray((used[far] * np.logaddexp(0, signed)).sum(1))

    while len(far):
        far = far[(loss(length[far]) > loss(0)) & (length[far, 0] * largest[far] > _SAFE_MOVE)]
        length[far] /= 2
    return length
