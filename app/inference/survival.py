"""Times to an event: log-rank tests, Cox regression with Efron's ties, and Kaplan-Meier curves.

A follow-up is one number: the time, negated if it is censored. A censored time of 0 is -0.0.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from app.common.arrays import Array, Flags, Floats, Ints
from app.inference.adjustment import (
    EVENTS,
    EXPECTED,
    LEAST_INFORMATION,
    OBSERVED,
    ROWS,
    VALUE,
    VARIANCE,
    Sample,
    Z,
)
from app.inference.effects import Effect, EitherEffect, Null, SeparatelyTested, WaldEffect, log_ratio
from app.inference.estimates import NORMAL_975, SMALLEST, ratio
from app.inference.fitting.newton import first_alone, inverse, maximize

_EVENTS_PER_COLUMN = 3
_UNSETTLED_GAIN = 1e-3  # in log-likelihood
_LARGEST_LOG_HAZARD = 15.0  # about a set's mean; the running sums would lose their digits past it


def follow_up(time: Floats | float, event: Flags | bool) -> Floats:
    return np.asarray(np.copysign(time, np.where(event, 1.0, -1.0)))


def had_event(values: Floats) -> Flags:
    return ~np.signbit(values)


class _RiskSets:
    """The patients of each set by stratum, and within it the longest followed first. Arrays are (sets, patients)."""

    def __init__(self, sample: Sample) -> None:
        times = np.where(sample.used, -np.abs(sample.values), 1.0)  # negated, to sort the longest first
        order, strata = np.argsort(times, axis=1), sample.strata
        if strata.count > 1:
            order = np.take_along_axis(
                order, np.take_along_axis(strata.label, order, 1).argsort(1, "stable"), 1
            )
        self._order = order + order.shape[1] * np.arange(len(order))[:, None]
        self.used, self.on_arm = self.ordered(sample.used), self.ordered(sample.on_arm)
        self.events = self.used & had_event(self.ordered(sample.values))
        times, edge = self.ordered(times), np.ones((len(times), 1), dtype=bool)
        other_stratum = np.diff(self.ordered(strata.label)) != 0 if strata.count > 1 else np.False_
        other_time = (times[:, 1:] != times[:, :-1]) | other_stratum | ~self.used[:, 1:]
        self._stratum = _runs(np.hstack([edge, other_stratum])) if strata.count > 1 else None
        self._tie = None if other_time.all() else _runs(np.hstack([edge, other_time]))

    def ordered(self, array: Array) -> Array:
        return np.asarray(np.broadcast_to(array, self._order.shape).take(self._order))

    def at_risk(self, values: Array) -> Floats:
        """The sum over those who were still followed at each patient's time."""
        running = np.cumsum(values, axis=1, dtype=np.int32 if values.dtype == bool else float)
        upto = running if self._tie is None else running.take(self._tie[1])
        return np.asarray(
            upto if self._stratum is None else upto - (running - values).take(self._stratum[0]), dtype=float
        )

    def so_far(self, values: Floats) -> Floats:
        """The sum over the times up to each patient's own."""
        running = np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
        upto = running if self._tie is None else running.take(self._tie[0])
        return upto if self._stratum is None else upto - (running - values).take(self._stratum[1])

    def tied(self, values: Array) -> Floats:
        """The sum over the events at each patient's time."""
        values = values * self.events
        if self._tie is None:
            return np.asarray(values, dtype=float)
        running = np.cumsum(values, axis=1, dtype=float)
        return np.asarray(running.take(self._tie[1]) - (running - values).take(self._tie[0]))

    @cached_property
    def gone(self) -> Floats:
        """Efron's share of the tied events that count as having left before each one."""
        if self._tie is None:
            return np.zeros((1, 1))
        before = np.cumsum(self.events, axis=1, dtype=float) - self.events
        return np.asarray(
            self.events * (before - before.take(self._tie[0])) / np.maximum(self.tied(self.events), 1)
        )


def _runs(starts: Flags) -> tuple[Ints, Ints]:
    """The first and the last position of each element's run, in the flattened array."""
    first = np.flatnonzero(starts)
    run = starts.cumsum().reshape(starts.shape) - 1
    return first[run], np.append(first[1:], starts.size)[run] - 1


@dataclass(frozen=True)
class _Cox:
    sets: _RiskSets
    columns: Floats  # (sets, columns, patients), in the sets' order
    slopes: Floats

    @cached_property
    def _log_hazards(self) -> Floats:
        return np.asarray(
            (self.slopes[:, None] @ self.columns)[:, 0].clip(-_LARGEST_LOG_HAZARD, _LARGEST_LOG_HAZARD)
        )

    @cached_property
    def _hazards(self) -> Floats:
        return np.asarray(self.sets.used * np.exp(self._log_hazards))

    def _competing(self, values: Floats) -> Floats:
        return self.sets.at_risk(values) - self.sets.gone * self.sets.tied(values)

    @cached_property
    def _totals(self) -> Floats:
        return np.where(self.sets.events, np.maximum(self._competing(self._hazards), SMALLEST), 1)

    @cached_property
    def log_likelihood(self) -> Floats:
        return np.asarray((self.sets.events * (self._log_hazards - np.log(self._totals))).sum(1))

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        sets, shares = self.sets, self.sets.events / self._totals
        expected = self._hazards * (sets.so_far(shares) - sets.events * sets.tied(sets.gone * shares))
        means = np.empty(self.columns.shape)
        for at in range(self.columns.shape[1]):
            means[:, at] = shares * self._competing(self._hazards * self.columns[:, at])
        information = (self.columns * expected[:, None]) @ self.columns.swapaxes(
            1, 2
        ) - means @ means.swapaxes(1, 2)
        return (self.columns @ (sets.events - expected)[..., None])[..., 0], information

    @property
    def step(self) -> Floats:
        score, information = self.derivatives
        return np.asarray((inverse(information) @ score[..., None])[..., 0])

    @property
    def settled(self) -> Flags:
        """False where the limit on the hazards stopped the fit, as when a covariate puts all events in order."""
        return np.asarray(np.abs((self.step * self.derivatives[0]).sum(1)) < _UNSETTLED_GAIN)


def compare_survival(sample: Sample, estimate: bool) -> Floats:
    """The log-rank test or, with covariates, Cox's score test; and if asked for, the log hazard ratio."""
    found, sets = np.full((len(ROWS), len(sample.values)), np.nan), _RiskSets(sample)
    followed = np.maximum(sets.at_risk(sets.used), 1)
    share = sets.at_risk(sets.on_arm) / followed
    contested = sets.events & (share > 0) & (share < 1)
    found[OBSERVED], found[EXPECTED] = (contested & sets.on_arm).sum(1), (contested * share).sum(1)
    found[EVENTS], covariates = contested.sum(1), sample.raw_columns.shape[1]
    if not covariates:
        variance = (
            contested
            * share
            * (1 - share)
            * (followed - sets.tied(sets.events))
            / np.maximum(followed - 1, 1)
        )
        found[Z] = ratio(found[OBSERVED] - found[EXPECTED], np.sqrt(variance.sum(1)))
        if not estimate:
            return found
    columns = np.stack(
        [sets.on_arm - 0.5, *(sets.ordered(sample.columns[:, at]) for at in range(covariates))], axis=1
    )
    others, without_arm = maximize(partial(_Cox, sets, columns[:, 1:]), np.zeros((len(columns), covariates)))
    start = np.insert(others, 0, 0, axis=1)
    if covariates:
        score, information = first_alone(*_Cox(sets, columns, start).derivatives)
        enough = without_arm.settled & (
            sets.events.sum(1) >= _EVENTS_PER_COLUMN * sample.columns.any(2).sum(1)
        )
        found[Z] = ratio(score, np.sqrt(np.where(enough & (information > LEAST_INFORMATION), information, 0)))
    if estimate:
        slopes, fit = maximize(partial(_Cox, sets, columns), start)
        information = first_alone(*fit.derivatives)[1]
        finite = (information > LEAST_INFORMATION) & (found[OBSERVED] > 0) & (found[OBSERVED] < found[EVENTS])
        finite &= fit.settled
        found[[VALUE, VARIANCE]] = np.where(finite, [slopes[:, 0], ratio(np.array(1.0), information)], np.nan)
    return found


@dataclass(frozen=True)
class EventShare(Effect):
    """Where a model's ratio is 0 or infinite: the arm's share of the events, against the share that it should have."""

    observed: Floats
    expected: Floats
    events: Floats
    estimate_name: str

    @property
    def search(self) -> tuple[float, float]:
        return 24.0, np.inf

    @cached_property
    def value(self) -> Floats:
        return log_ratio(
            self.observed * (self.events - self.expected), (self.events - self.observed) * self.expected
        )

    @cached_property
    def method(self) -> str:
        return f"an approximate score interval, since {self.estimate_name} is 0 or infinite"

    def z_at(self, null: Null) -> Floats:
        raised = self.expected * np.exp(null)
        share = ratio(raised, raised + self.events - self.expected)
        return ratio(self.observed - self.events * share, np.sqrt(self.events * share * (1 - share)))


def survival_effect(found: Floats) -> Effect:
    """From the rows of `compare_survival` without covariates."""
    cox = WaldEffect(found[VALUE], found[VARIANCE], "a Cox estimate and Efron's ties")
    share = EventShare(found[OBSERVED], found[EXPECTED], found[EVENTS], "Cox's estimate")
    estimated = EitherEffect(np.isnan(cox.se) & share.compared, share, cox)
    return SeparatelyTested(estimated, found[Z], "Log-rank test, with {}")


@dataclass(frozen=True)
class KaplanMeier:
    """One group's curve. It steps at `times`, those of its events."""

    followed: Floats  # every patient's time, rising
    times: Floats
    survival: Floats
    log_variance: Floats  # Greenwood's, of the log of `survival`

    @classmethod
    def of(cls, values: Floats) -> "KaplanMeier":
        followed = np.sort(np.abs(values))
        times, events = np.unique(values[had_event(values)], return_counts=True)
        at_risk = len(followed) - followed.searchsorted(times)
        return cls(
            followed,
            times,
            np.cumprod(1 - events / at_risk, dtype=float),
            ratio(events, at_risk * (at_risk - events)).cumsum(),
        )

    def at(self, times: Floats) -> Floats:
        """NaN past the longest follow-up, unless everyone has had the event by then."""
        survival = np.insert(self.survival, 0, 1.0)[self.times.searchsorted(times, "right")]
        return np.where((times <= self.followed.max(initial=-1)) | (survival == 0), survival, np.nan)

    def at_risk(self, times: Floats) -> Ints:
        return np.asarray(len(self.followed) - self.followed.searchsorted(times))

    @property
    def median(self) -> float | None:
        """None if the curve stays above a half. Where it rests at a half, the middle of that stretch."""
        return self._half_way(self.survival)

    @property
    def median_interval(self) -> tuple[float | None, float | None]:
        """Brookmeyer and Crowley's 95% interval, on the log scale."""
        reach = np.exp(NORMAL_975 * np.sqrt(self.log_variance))
        return self._half_way(self.survival / reach), self._half_way(self.survival * reach)

    def _half_way(self, curve: Floats) -> float | None:
        reached, passed = (self.times[curve < 0.5 + side * 1e-9] for side in (1, -1))
        if not len(reached):
            return None
        return float(reached[0] + (passed[0] if len(passed) else self.followed[-1])) / 2
