"""Comparing two proportions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Array, Flags, Floats
from app.inference.effects import Effect, EitherEffect, Measure, Null, SeparatelyTested, WaldEffect, log_ratio
from app.inference.estimates import SMALLEST, ratio

_LARGEST_LOG_RATIO = 24.0


def restricted_rate(arm: Floats, control: Floats, sizes: Floats, difference: Floats | float) -> Floats:
    """The arm's likeliest rate given the difference: the root of Farrington and Manning's cubic.

    `sizes` is the control's outcomes over the arm's.
    """
    square = -(1 + sizes + arm + sizes * control + difference * (sizes + 2)) / (1 + sizes)
    linear = (difference**2 + difference * (2 * arm + sizes + 1) + arm + sizes * control) / (1 + sizes)
    constant = -arm * difference * (1 + difference) / (1 + sizes)
    skew = square**3 / 27 - square * linear / 6 + constant / 2
    radius = np.sqrt(np.maximum(square**2 / 9 - linear / 3, 1e-30))
    angle = (np.pi + np.arccos((skew / radius**3).clip(-1, 1))) / 3
    root = 2 * radius * np.cos(angle) - square / 3
    return np.asarray(root.clip(np.maximum(difference, 0), np.minimum(1 + difference, 1)))


@dataclass(frozen=True)
class ScoreEffect(Effect):
    """Mantel-Haenszel estimates and Miettinen and Nurminen's score test, from (2, strata, ...), the control first.

    With no effect as the null, the test is Cochran, Mantel and Haenszel's, whatever the measure.
    """

    measure: Measure
    events: Floats
    totals: Floats

    @property
    def search(self) -> tuple[float, float]:
        return (1.0, 1.0) if self.measure == "difference" else (_LARGEST_LOG_RATIO, np.inf)

    @cached_property
    def weights(self) -> Floats:
        """0 for a stratum that lacks an arm."""
        return np.asarray(self.totals.prod(0) / np.maximum(self.totals.sum(0), 1))

    @cached_property
    def _counts(self) -> Floats:
        return np.maximum(self.totals, 1)

    @cached_property
    def _rates(self) -> Floats:
        return self.events / self._counts

    @cached_property
    def _correction(self) -> Floats:
        """N / (N - 1), which makes the variance exact over the permutations of a small stratum."""
        return np.asarray(self._counts.sum(0) / (self._counts.sum(0) - 1))

    @cached_property
    def compared(self) -> Flags:
        return np.asarray(self.weights.any(0))

    @cached_property
    def stratified(self) -> Flags:
        return np.asarray((self.weights > 0).sum(0) > 1)

    @cached_property
    def method(self) -> Array:
        names = np.array(
            [
                "Score test, with a Miettinen-Nurminen interval",
                "Cochran-Mantel-Haenszel test, with a Mantel-Haenszel estimate and a Miettinen-Nurminen interval",
            ],
            dtype=object,
        )
        return np.asarray(names[self.stratified.astype(np.intp)])

    @cached_property
    def value(self) -> Floats:
        (control, arm), weights = self._rates, self.weights
        if self.measure == "difference":
            return ratio((weights * (arm - control)).sum(0), weights.sum(0))
        if self.measure == "odds_ratio":
            control, arm = control * (1 - arm), arm * (1 - control)
        return log_ratio((weights * arm).sum(0), (weights * control).sum(0))

    @cached_property
    def z(self) -> Floats:
        common = self.events.sum(0) / self._counts.sum(0)
        variances = self.weights * common * (1 - common) * self._correction
        return _z(self.weights * (self._rates[1] - self._rates[0]), variances)

    def z_at(self, null: Null) -> Floats:
        (control, arm), (on_control, on_arm), weights = self._rates, self._counts, self.weights
        if self.measure == "odds_ratio":
            low, high = _restricted_by_odds(self.events.sum(0), self._counts, np.exp(null))
            spreads = on_control * low * (1 - low), on_arm * high * (1 - high)
            variances = spreads[0] * spreads[1] / np.maximum(spreads[0] + spreads[1], SMALLEST)
            return _z((weights > 0) * on_arm * (arm - high), (weights > 0) * variances * self._correction)
        if self.measure == "difference":
            high = restricted_rate(arm, control, on_control / on_arm, null)
            # The cubic's root is only nearly 0 or 1 where no outcome differs from the others.
            high = np.where((arm == control) & (np.asarray(null) == 0), arm, high)
            low, scale, gaps = (high - null).clip(0, 1), np.ones(1), arm - control - null
        else:
            scale = np.exp(null)
            low = _restricted_by_ratio(self.events, self._counts, scale)
            high, gaps = np.minimum(scale * low, 1), arm - scale * control
        variances = high * (1 - high) / on_arm + scale**2 * low * (1 - low) / on_control
        return _z(weights * gaps, weights**2 * variances * self._correction)

    def log_odds_variance(self) -> Floats:
        """Robins, Breslow and Greenland's, of the Mantel-Haenszel estimate."""
        (control, arm), (on_control, on_arm) = self._rates, self._counts
        above, below = self.weights * arm * (1 - control), self.weights * control * (1 - arm)
        agreeing = (on_arm * arm + on_control * (1 - control)) / (on_arm + on_control)
        shares = ratio(above, above.sum(0)) + ratio(below, below.sum(0))
        return np.asarray(
            (
                ratio((shares * agreeing).sum(0), above.sum(0))
                + ratio((shares * (1 - agreeing)).sum(0), below.sum(0))
            )
            / 2
        )


def compare_proportions(measure: Measure, events: Floats, totals: Floats) -> Effect:
    score = ScoreEffect(measure, events, totals)
    if measure != "odds_ratio":
        return score
    interval = WaldEffect(
        score.value,
        score.log_odds_variance(),
        "a Mantel-Haenszel estimate and a Robins-Breslow-Greenland interval",
    )
    usual = SeparatelyTested(interval, score.z, "Cochran-Mantel-Haenszel test, with {}")
    return EitherEffect(score.stratified & np.isfinite(score.value), usual, score)


@dataclass(frozen=True)
class ArcsineEffect(ScoreEffect):
    """A test on Anscombe's arcsine scale, where the variance does not depend on the rate. For one stratum."""

    def _angle(self, rates: Floats) -> Floats:
        control, arm = np.arcsin(np.sqrt((rates * self._counts + 3 / 8) / (self._counts + 3 / 4)))
        return np.asarray(arm - control)

    def _expected_angle(self, null: Null) -> Floats:
        arm = restricted_rate(self._rates[1], self._rates[0], self._counts[0] / self._counts[1], null)
        return self._angle(np.array([(arm - null).clip(0, 1), arm]))

    @cached_property
    def z(self) -> Floats:
        return _z(self._angle(self._rates), self._variance)

    @cached_property
    def _variance(self) -> Floats:
        return np.asarray((self.weights > 0) * (1 / (4 * self._counts + 2)).sum(0))

    def z_at(self, null: Null) -> Floats:
        return self.z - _z(self._expected_angle(null) - self._expected_angle(0.0), self._variance)


def _z(scores: Floats, variances: Floats) -> Floats:
    return ratio(scores.sum(0), np.sqrt(variances.sum(0)))


def _restricted_by_ratio(events: Floats, totals: Floats, risk_ratio: Null) -> Floats:
    """The control's likeliest rate given the risk ratio."""
    linear = (totals[1] + events[0]) * risk_ratio + events[1] + totals[0]
    discriminant = linear**2 - 4 * totals.sum(0) * risk_ratio * events.sum(0)
    return np.asarray(np.minimum(2 * events.sum(0) / (linear + np.sqrt(np.maximum(discriminant, 0))), 1))


def _restricted_by_odds(events: Floats, totals: Floats, odds_ratio: Null) -> tuple[Floats, Floats]:
    """The control's and the arm's likeliest rates given the odds ratio and all events."""
    square = totals[0] * (odds_ratio - 1)
    linear = totals[1] * odds_ratio + totals[0] - events * (odds_ratio - 1)
    root = np.sqrt(np.maximum(linear**2 + 4 * square * events, 0))
    # Of the two forms of the root, the one in which nothing cancels.
    control = np.where(linear > 0, ratio(2 * events, linear + root), ratio(root - linear, 2 * square))
    control = np.where(events == totals.sum(0), 1, control.clip(0, 1))
    return control, odds_ratio * control / (1 - control + odds_ratio * control)
