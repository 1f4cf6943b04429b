"""Recursive integration over the paths of a statistic with the canonical joint distribution.

What is carried from look to look is the chance that no earlier bound was crossed, given z at this look. It
does not depend on the drift, and is flat except near the earlier bounds. It is held as quadratic pieces, short
where it changes fast, and each piece is integrated against the normal density exactly. So a look close to the
last, where that density is far narrower than any fixed grid, costs no accuracy.
"""

from dataclasses import dataclass
from math import ceil, erfc, exp, floor, isfinite, log2, pi, sqrt
from typing import Self

import numpy as np

from app.common.arrays import Floats

_FAR = 1000.0  # stands for infinity: past any drift that is asked about
_LONGEST_PIECE = 0.5
_PIECES_PER_WIDTH = 2.5
_REACH = 8  # in standard deviations: further from a bound, its effect is lost in rounding
_CLOSE = 0.05
_NARROWEST = 1e-5


@dataclass(frozen=True)
class Continuation:
    """A look that is past, and the values of z that went on from it."""

    fraction: float
    low: float
    high: float


@dataclass(frozen=True)
class Paths:
    """The paths that reach the look at `fraction`."""

    fraction: float
    past: tuple[Continuation, ...]
    edges: Floats  # (pieces + 1,)
    coefficients: Floats  # (3, pieces): of 1, x and x², with x measured from the piece's middle

    @classmethod
    def first(cls, fraction: float) -> Self:
        return cls(fraction, (), np.array([-_FAR, _FAR]), np.array([[1.0], [0.0], [0.0]]))

    def onward(self, low: float, high: float, fraction: float) -> "Paths":
        """Those that lie between the bounds here, at the next look."""
        past = (*self.past, Continuation(self.fraction, low, high))
        edges = _edges(past, fraction)
        lengths = np.diff(edges)
        correlation, sd = _looking_back(self.fraction, fraction)
        points = np.concatenate([edges, edges[:-1] + lengths / 2])
        values = self._masses(low, high, correlation * points, sd).sum(1).clip(0, 1)
        left, right, middle = values[: len(lengths)], values[1 : len(edges)], values[len(edges) :]
        coefficients = np.array(
            [middle, (right - left) / lengths, 2 * (left + right - 2 * middle) / lengths**2]
        )
        # The outermost pieces are flat, and too long to fit a curve to.
        coefficients[:, [0, -1]] = [[right[0], left[-1]], [0, 0], [0, 0]]
        return Paths(fraction, past, edges, coefficients)

    def chance(self, low: float, high: float, drift: float = 0.0) -> float:
        """Of reaching this look with z between low and high. `drift` is the mean of z at fraction 1."""
        return max(float(self._masses(low, high, self._mean(drift), 1.0).sum()), 0.0)

    def upper_bound(self, chance: float, drift: float = 0.0) -> float:
        """The z that is reached and exceeded with this chance; -inf if too few paths come this far."""
        mean = self._mean(drift)
        beyond = np.append(self._masses(-_FAR, _FAR, mean, 1.0)[0, ::-1].cumsum()[::-1], 0)
        if beyond[0] <= chance:
            return -np.inf
        piece = int(np.flatnonzero(beyond > chance)[-1])
        return self._cut(piece, float(chance - beyond[piece + 1]), float(mean[0]))

    def lower_bound(self, chance: float, drift: float) -> float:
        """The z that is reached and fallen short of with this chance; inf if too few paths come this far."""
        mirrored = self.coefficients[:, ::-1] * [[1], [-1], [1]]
        return -Paths(self.fraction, (), -self.edges[::-1], mirrored).upper_bound(chance, -drift)

    def _mean(self, drift: float) -> Floats:
        return np.array([min(max(drift * sqrt(self.fraction), -_FAR / 2), _FAR / 2)])

    def _cut(self, piece: int, mass: float, mean: float) -> float:
        """The z in a piece that leaves this much of it above. In plain floats, since the search is a hot loop."""
        from scipy.optimize import brentq

        low, high = self.edges[piece : piece + 2].tolist()
        level, slope, curve = self.coefficients[:, piece].tolist()
        offset = mean - (low + high) / 2
        level, slope = level + offset * (slope + offset * curve), slope + 2 * offset * curve
        side = 1 if high > mean else -1  # the nearer tail

        def above(z: float) -> float:
            """The integral from z upward, but for a constant."""
            x = z - mean
            tail, density = side * erfc(side * x / sqrt(2)) / 2, exp(-x * x / 2) / sqrt(2 * pi)
            return float((level + curve) * tail + (slope + curve * x) * density)

        wanted = above(high) + mass
        if above(low) <= wanted:
            return float(low)
        return float(brentq(lambda z: above(z) - wanted, low, high, xtol=1e-9))

    def _masses(self, low: float, high: float, means: Floats, sd: float) -> Floats:
        """(means, pieces between low and high): each piece's integral against each normal density."""
        from scipy.special import ndtr

        if low >= high:
            return np.zeros((len(means), 1))
        first = max(int(self.edges.searchsorted(low, "right")) - 1, 0)
        edges = self.edges[first : self.edges.searchsorted(high) + 1]
        level, slope, curve = self.coefficients[:, first : first + len(edges) - 1]
        offset = means[:, None] - (edges[:-1] + edges[1:]) / 2
        ends = (edges.clip(low, high) - means[:, None]) / sd
        density = np.exp(-np.minimum(ends**2, 1000) / 2) / sqrt(2 * pi)
        # Differences of the nearer tail keep their digits far from the mean.
        above = ends > 0
        mass = _steps(np.where(above, -1, 1) * ndtr(-np.abs(ends))) + (above[:, 1:] ^ above[:, :-1])
        first_moment, second_moment = -sd * _steps(density), sd**2 * (mass - _steps(ends * density))
        return np.asarray(
            (level + offset * (slope + offset * curve)) * mass
            + (slope + 2 * offset * curve) * first_moment
            + curve * second_moment
        )


def _steps(values: Floats) -> Floats:
    return values[:, 1:] - values[:, :-1]


def _looking_back(earlier: float, later: float) -> tuple[float, float]:
    """Given z at the later look, the earlier z is normal: its mean as a multiple of z, and its sd."""
    return sqrt(earlier / later), max(sqrt((later - earlier) / later), _NARROWEST)


def _edges(past: tuple[Continuation, ...], fraction: float) -> Floats:
    """Multiples of powers of two, so that the fine stretches of neighbouring bounds share their points."""
    stretches = [np.arange(-12, 16 + _LONGEST_PIECE, _LONGEST_PIECE)]
    for look in past:
        correlation, sd = _looking_back(look.fraction, fraction)
        width = sd / correlation
        step = 2.0 ** floor(log2(width / _PIECES_PER_WIDTH))
        if look is past[-1] and sd < _CLOSE:
            step /= 2  # the next bound lies far down this slope, where a quadratic fits worst
        if step >= _LONGEST_PIECE:
            continue
        for bound in filter(isfinite, (look.low, look.high)):
            start, end = (bound / correlation + side * _REACH * width for side in (-1, 1))
            stretches.append(step * np.arange(ceil(max(start, -12) / step), floor(min(end, 16) / step) + 1))
    return _where_paths_go(np.unique(np.concatenate(stretches)), past[-1], fraction)


def _where_paths_go(edges: Floats, last: Continuation, fraction: float) -> Floats:
    """Well outside the last look's bounds the chance is 0, so one piece serves on each side."""
    correlation, sd = _looking_back(last.fraction, fraction)
    reach = (_REACH + 2) * sd
    first, end = edges.searchsorted(((last.low - reach) / correlation, (last.high + reach) / correlation))
    return np.concatenate([[-_FAR], edges[max(min(first, end) - 1, 0) : end + 1], [_FAR]])
