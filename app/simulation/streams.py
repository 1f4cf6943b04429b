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

    def __init__(self, seed: int, part: Part, purpose: Purpose) -> None:
        self.part = part
        sequence = np.random.SeedSequence(seed, spawn_key=(part.batch, purpose.value))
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
