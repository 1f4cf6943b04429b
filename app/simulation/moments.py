"""Summaries of figures over trials that merge exactly, so that no trial need be kept."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from app.common.arrays import Floats, Ints
from app.simulation.results import Histogram, MonteCarlo

FINE_BINS = 4000
SHOWN_BINS = 40


@dataclass(frozen=True)
class Moments:
    """Of any shape."""

    count: Ints
    mean: Floats
    squares: Floats  # summed squared deviations from the mean

    @classmethod
    def of(cls, figures: Floats) -> Self:
        """Over the last axis, leaving out NaN."""
        absent = np.isnan(figures)
        count = figures.shape[-1] - absent.sum(-1)
        # Measured from one of them, so that a constant figure keeps its value and a spread of exactly 0.
        origin = np.nan_to_num(np.fmax.reduce(figures, -1, keepdims=True))
        offsets = figures - origin
        offsets[absent] = 0
        centre = offsets.sum(-1) / np.maximum(count, 1)
        offsets -= centre[..., None]
        offsets[absent] = 0
        return cls(count, origin[..., 0] + centre, np.square(offsets, out=offsets).sum(-1))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        weight = other.count / np.maximum(count, 1)
        return Moments(
            count, self.mean + gap * weight, self.squares + other.squares + gap**2 * self.count * weight
        )

    @property
    def sd(self) -> Floats:
        return np.asarray(np.sqrt(self.squares / np.maximum(self.count - 1, 1)))

    def figures(self) -> Any:
        """Nested lists of the same shape, of MonteCarlo or None."""
        return np.asarray(np.frompyfunc(_figure, 3, 1)(self.count, self.mean, self.sd)).tolist()


def _figure(count: int, mean: float, sd: float) -> MonteCarlo | None:
    if count < 2:
        return MonteCarlo(mean=mean, sd=None, se=None) if count else None
    return MonteCarlo(mean=mean, sd=sd, se=sd / count**0.5)


@dataclass(frozen=True)
class Bins:
    """Fine bins, fixed before the run. They are joined into wider ones once the spread is known."""

    low: float
    width: float

    @classmethod
    def between(cls, low: float, high: float) -> Self:
        return cls(low, max(high - low, 1e-9 * abs(high)) / FINE_BINS)

    @classmethod
    def of_counts(cls, most: int, unit: float = 1) -> Self:
        """Every bin holds equally many whole numbers, or the histogram would look like a comb."""
        return cls(-unit / 2, unit * (most // FINE_BINS + 1))

    def count(self, figures: Floats) -> Ints:
        """With one more bin at each end for what falls outside."""
        places = np.clip((figures[~np.isnan(figures)] - self.low) / self.width + 1, 0, FINE_BINS + 1)
        return np.bincount(places.astype(np.intp), minlength=FINE_BINS + 2)

    def histogram(self, counts: Ints) -> Histogram:
        below, inside, above = int(counts[0]), counts[1:-1], int(counts[-1])
        if not len(used := np.flatnonzero(inside)):
            return Histogram(edges=[], counts=[], below=below, above=above)
        joined = (used[-1] - used[0]) // SHOWN_BINS + 1
        starts = np.arange(used[0], used[-1] + 1, joined)
        edges = self.low + self.width * np.append(starts, starts[-1] + joined)
        return Histogram(
            edges=edges.tolist(), counts=np.add.reduceat(inside, starts).tolist(), below=below, above=above
        )


@dataclass(frozen=True)
class Totals:
    """All that is kept of some trials, by the figure's name."""

    moments: dict[str, Moments]
    binned: dict[str, Ints]  # (rows, bins)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            {name: moments + other.moments[name] for name, moments in self.moments.items()},
            {name: counts + other.binned[name] for name, counts in self.binned.items()},
        )
