"""Random numbers: one stream for each batch and purpose, so that no design or option shifts another's."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from app.common.arrays import Floats


class Purpose(IntEnum):
    """Changing a number here changes the result of every seed."""

    PATIENTS = 0
    RESPONSES = 1
    DELAYS = 2
    DRAWS = 3
    SPARE_DRAWS = 4
    MISSING = 5
    RATES = 6
    REPLACEMENTS = 7
    DROPOUT = 8


@dataclass(frozen=True)
class Part:
    """Some trials of a batch, run side by side. A costly design takes its batches in several parts."""

    batch: int
    batch_size: int
    first: int
    trials: int

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.trials)


class Stream:
    """Draws for the whole batch and keeps the part's, so that a trial is the same however the batch is cut."""

    def __init__(self, seed: int, part: Part, purpose: Purpose, steering: bool = False) -> None:
        self.part = part
        key = (part.batch, purpose.value, 1) if steering else (part.batch, purpose.value)
        sequence = np.random.SeedSequence(seed, spawn_key=key)
        self.generator = np.random.Generator(np.random.SFC64(sequence))

    def uniform(self, *shape: int) -> Floats:
        """(*shape, trials)"""
        return self._draw(self.generator.random, *shape)

    def normal(self, *shape: int) -> Floats:
        return self._draw(self.generator.standard_normal, *shape)

    def beta(self, shapes: list[float], rows: int) -> Floats:
        return self._draw(lambda size: self.generator.beta(shapes[0], shapes[1], size), rows)

    def _draw(self, sample: Callable[[tuple[int, ...]], Floats], rows: int, *shape: int) -> Floats:
        if self.part.trials == self.part.batch_size:
            return sample((rows, *shape, self.part.batch_size))
        drawn = np.empty((rows, *shape, self.part.trials))
        for row in drawn:
            row[...] = sample((*shape, self.part.batch_size))[..., self.part.columns]
        return drawn


class Remembered:
    """A stream that keeps its last numbers, so that another outcome's can be correlated with them."""

    def __init__(self, stream: Stream) -> None:
        self.stream, self.last, self.is_normal = stream, np.empty(0), False

    def uniform(self, *shape: int) -> Floats:
        self.last, self.is_normal = self.stream.uniform(*shape), False
        return self.last

    def normal(self, *shape: int) -> Floats:
        self.last, self.is_normal = self.stream.normal(*shape), True
        return self.last


@dataclass(frozen=True)
class Correlated:
    """Numbers that are joined to the last ones of `first` by a Gaussian copula."""

    first: Remembered
    own: Stream
    correlation: float

    def normal(self, *shape: int) -> Floats:
        from scipy.special import ndtri

        scores = self.first.last if self.first.is_normal else ndtri(np.maximum(self.first.last, 1e-300))
        return np.asarray(
            self.correlation * scores + (1 - self.correlation**2) ** 0.5 * self.own.normal(*shape)
        )

    def uniform(self, *shape: int) -> Floats:
        from scipy.special import ndtr

        return np.asarray(np.minimum(ndtr(self.normal(*shape)), np.nextafter(1, 0)))
