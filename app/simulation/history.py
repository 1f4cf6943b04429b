"""A real trial's history, and its assignments drawn again by its own method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from app.analysis.data import TrialData
from app.common.arrays import Array, Flags, Floats, Ints
from app.methods.allocator import Allocator, choose
from app.methods.base import Method
from app.simulation.patient_log import PatientLog
from app.simulation.streams import Part, Purpose, Stream
from app.spec.patients import Patients


@dataclass(frozen=True)
class EnrollmentStep:
    patient: Patients  # in a batch of one
    fixed_arm: int | None = None  # a manual assignment keeps its arm
    period: int | None = None  # and may belong to an earlier period


@dataclass(frozen=True)
class OutcomeStep:
    position: int  # among the enrolled, from 0
    value: float


@dataclass(frozen=True)
class ClosureStep:
    cells: Flags  # (arms, strata, 1)


Step = EnrollmentStep | OutcomeStep | ClosureStep
_ENROLLED, _OBSERVED, _CLOSED = range(3)
_DRAWN = -1


@dataclass(frozen=True)
class History:
    """The steps as arrays, which are quick to send to a worker. The last axis is the patients."""

    order: Ints  # (steps, 2): the kind of step, and the position of its patient or closure
    stratum: Ints
    levels: Ints
    values: Floats
    fixed_arms: Ints
    periods: dict[int, int]
    outcomes: Floats  # NaN where none has arrived
    closures: list[Flags]

    @classmethod
    def of(cls, steps: Sequence[Step]) -> Self:
        enrolled: list[EnrollmentStep] = []
        closures: list[Flags] = []
        order, outcomes = [], []
        for step in steps:
            if isinstance(step, EnrollmentStep):
                order.append((_ENROLLED, len(enrolled)))
                enrolled.append(step)
                outcomes.append(np.nan)
            elif isinstance(step, ClosureStep):
                order.append((_CLOSED, len(closures)))
                closures.append(step.cells)
            elif 0 <= step.position < len(enrolled) and np.isnan(outcomes[step.position]):
                order.append((_OBSERVED, step.position))
                outcomes[step.position] = step.value
            else:
                raise ValueError("an outcome must come once, after its patient")
        stratum, levels, values = (
            np.concatenate([getattr(step.patient, name) for step in enrolled], -1)
            for name in ("stratum", "levels", "values")
        )
        fixed = np.array([_DRAWN if step.fixed_arm is None else step.fixed_arm for step in enrolled])
        periods = {at: step.period for at, step in enumerate(enrolled) if step.period is not None}
        return cls(np.array(order), stratum, levels, values, fixed, periods, np.array(outcomes), closures)

    @property
    def manual(self) -> int:
        return int((self.fixed_arms != _DRAWN).sum())

    @property
    def most_pending(self) -> int:
        """The most patients at any one time whose outcome is still to come."""
        kind, position = self.order[self.order[:, 0] != _CLOSED].T
        return int((np.where(kind == _ENROLLED, 1, -1) * ~np.isnan(self.outcomes[position])).cumsum().max())

    def redrawn(
        self,
        method: Method,
        seed: int,
        part: Part,
        tick: Callable[[int], None],
        observed: TrialData | None = None,
    ) -> TrialData:
        """The same patients, outcomes and closures in the same order, in each trial of the part.

        `observed` holds the outcome to analyse, if it is not the one that the method is told of.
        """
        allocator = Allocator.start(method, part.trials)
        log = PatientLog(allocator, len(self.outcomes), observed.spec if observed else None)
        log.expect(range(len(self.outcomes)), self.levels[..., None], self.values[..., None])
        draws = Stream(seed, part, Purpose.DRAWS)
        pending: dict[int, tuple[Array, Floats | None]] = {}
        for step, (kind, position) in enumerate(self.order.tolist()):
            tick(step)
            if kind == _CLOSED:
                allocator.close(self.closures[position])
            elif kind == _OBSERVED:
                arm, memo = pending.pop(position)
                value = np.full(part.trials, self.outcomes[position])
                patients = self._patients(position, part.trials)
                log.observe(patients, arm.astype(np.intp), value, memo, position, self.periods.get(position))
            else:
                arm, memo = self._assign(log, position, draws)
                if not np.isnan(self.outcomes[position]):
                    pending[position] = arm.astype(np.uint8), memo
        return log.data(observed.patients.value if observed and observed.patients else None)

    def _assign(self, log: PatientLog, position: int, draws: Stream) -> tuple[Ints, Floats | None]:
        allocator = log.allocator
        patients = self._patients(position, allocator.state.batch)
        if self.fixed_arms[position] != _DRAWN:
            arm = np.full(len(patients), self.fixed_arms[position])
            return arm, log.assign(position, patients, arm, period=self.periods.get(position))
        draw, *spare = draws.uniform(1 + allocator.method.uses_spare_draw)
        arm = choose(allocator.probabilities(patients), draw)
        return arm, log.assign(position, patients, arm, spare[0] if spare else None)

    def _patients(self, position: int, trials: int) -> Patients:
        same = np.full(trials, position)
        levels, values = self.levels.take(same, 1), self.values.take(same, 1)
        return Patients(trials, np.arange(trials), self.stratum[same], levels, values)
