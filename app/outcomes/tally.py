"""Counts and outcome summaries by arm and stratum: all that the statistics need to know of a trial."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.common.arrays import Floats, Ints
from app.spec.patients import Patients
from app.spec.trial import TrialSpec


@dataclass(frozen=True)
class Tally:
    """Every array is (arms, strata, batch). Counts are floats, since they are used in formulas."""

    assigned: Floats
    outcomes: Floats

    @staticmethod
    def empty(spec: TrialSpec, batch: int) -> "BinaryTally | ContinuousTally":
        shape = (len(spec.arms), spec.stratum_count, batch)
        if spec.binary:
            return BinaryTally(*np.zeros((3, *shape)))
        return ContinuousTally(*np.zeros((4, *shape)))

    def arrays(self) -> dict[str, Floats]:
        return dict(vars(self))

    def of_trials(self, columns: slice | Ints) -> Self:
        return type(self)(**{name: array[..., columns] for name, array in self.arrays().items()})

    def count_assignment(self, patients: Patients, arm: Ints) -> None:
        np.add.at(self.assigned.ravel(), patients.arm_cell(self.assigned, arm), 1.0)


@dataclass(frozen=True)
class BinaryTally(Tally):
    successes: Floats

    @property
    def means(self) -> Floats:
        """Success rates, 0 in an empty cell."""
        return self.successes / np.maximum(self.outcomes, 1)

    def count_outcome(self, patients: Patients, arm: Ints, value: Floats) -> None:
        cell = patients.arm_cell(self.outcomes, arm)
        np.add.at(self.outcomes.ravel(), cell, 1.0)
        np.add.at(self.successes.ravel(), cell, value)


@dataclass(frozen=True)
class ContinuousTally(Tally):
    means: Floats  # 0 in an empty cell
    squares: Floats  # summed squared deviations from the cell's mean

    def count_outcome(self, patients: Patients, arm: Ints, value: Floats) -> None:
        # Welford's update: exact for constant outcomes, and accurate when the mean dwarfs the spread.
        cell = patients.arm_cell(self.outcomes, arm)
        count = self.outcomes.ravel()[cell] + 1
        before = self.means.ravel()[cell]
        after = before + (value - before) / count
        self.outcomes.ravel()[cell] = count
        self.means.ravel()[cell] = after
        self.squares.ravel()[cell] += (value - before) * (value - after)


AnyTally = BinaryTally | ContinuousTally
