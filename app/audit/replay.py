"""The method's state, worked out again from the log. Corrections, new sites and verification all use this.

A correction makes a new version of the past: the outcomes as if they had been right from the start. Each
version is a column of the batch, so one pass over the log serves many of them.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from app.analysis.data import PatientRows, TrialData
from app.audit.draws import spare_of
from app.audit.events import ArmClosed, OutcomeCorrected, OutcomeEvent, OutcomeRecorded, ParticipantRandomized
from app.audit.payload import payload_of
from app.common.arrays import Floats
from app.methods.allocator import Allocator
from app.outcomes.base import Value
from app.protocol.timeline import DefinitionVersion, Phase, Timeline
from app.protocol.trial import Trial
from app.simulation.history import ClosureStep, EnrollmentStep, OutcomeStep, Step
from app.spec.patients import Patients
from app.spec.trial import Covariates
from app.store.chain import Event

LATEST = 2**62  # the version with every correction


class Correction(NamedTuple):
    number: int  # of its event
    value: Value | None


@dataclass
class Corrections:
    """Those of the outcome that goes into the method's state."""

    by_participant: dict[str, list[Correction]] = field(default_factory=dict)

    @classmethod
    def of(cls, trial: Trial, events: Iterable[Event]) -> "Corrections":
        corrections = cls()
        for event in events:
            if trial.steers(OutcomeCorrected.read(event).outcome):
                corrections.add(event)
        return corrections

    def add(self, event: Event) -> None:
        correction = Correction(event.number, OutcomeCorrected.read(event).value)
        self.by_participant.setdefault(event.participant or "", []).append(correction)

    def values(self) -> dict[str, list[Value | None]]:
        return {participant: [one.value for one in own] for participant, own in self.by_participant.items()}

    def to(self, outcome: Event) -> list[Correction]:
        """Those of this recorded outcome. A retraction is its last: a later value is a new outcome."""
        own = self.by_participant.get(outcome.participant or "", [])
        own = own[bisect_left(own, outcome.number, key=lambda correction: correction.number) :]
        retractions = [position for position, correction in enumerate(own) if correction.value is None]
        return own[: retractions[0] + 1] if retractions else own


class Waiting(NamedTuple):
    """A participant whose outcome is still to come."""

    sequence: int
    site: str | None
    covariates: tuple[str | float, ...]  # a tuple is a third of the size of a dict
    arm: int
    memo: Floats | None
    period: int


class _Periods:
    """The timeline of a log's closures, which places a manual assignment that was entered late."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._phases = trial, list[Phase]()

    def close(self, event: Event, closed: ArmClosed) -> None:
        self._phases = self._phases or [Phase(DefinitionVersion(self._trial.document()))]
        self._phases.append(replace(self._phases[-1].closing(closed), event=event.number, since=event.at))

    def of_manual(self, event: Event, new: ParticipantRandomized) -> int | None:
        """None for the present period."""
        if not (new.manual and self._phases):
            return None
        return Timeline(self._phases).at_time(datetime.fromisoformat(new.assigned_at or event.at)).period - 1


class Replay:
    def __init__(
        self,
        trial: Trial,
        corrections: Corrections,
        versions: Iterable[int] = (LATEST,),
        analysed: bool = False,
    ) -> None:
        """A version is an event's number: it has the corrections up to that event."""
        self.trial, self._corrections = trial, corrections
        self._versions = np.array(list(versions))
        self._names = [covariate.name for covariate in trial.covariates]
        self.allocator = Allocator.start(trial.method, len(self._versions))
        self.waiting: dict[str, Waiting] = {}
        self._periods = _Periods(trial)
        needed = analysed and self.allocator.needs_patients(trial)
        self._rows = PatientRows(trial, trial.method.adjustment(trial)) if needed else None
        self._positions: dict[str, int] = {}

    def data(self, column: int = 0) -> TrialData:
        """The primary outcome as it stands now, which must be the version in this column.

        The replay must be `analysed`, and be given all of DATA_EVENTS.
        """
        allocator = self.allocator.of_trials(slice(column, column + 1))
        return allocator.data(self._rows.arrays() if self._rows else None, self.trial)

    def has_past(self, trial: Trial, corrections: Corrections) -> bool:
        """Whether it was begun on this definition and these corrections."""
        return (
            self.trial.document() == trial.document() and self._corrections.values() == corrections.values()
        )

    def run(self, events: Iterable[Event]) -> "Replay":
        for event in events:
            self.apply(event)
        return self

    def apply(self, event: Event) -> None:
        payload = payload_of(event)
        if self._rows and isinstance(payload, OutcomeEvent) and payload.outcome is None:
            self._rows.outcomes[self._positions[payload.participant]] = payload.value
        match payload:
            case ParticipantRandomized() as randomized:
                self._assign(randomized, self._periods.of_manual(event, randomized))
            case OutcomeRecorded() as outcome if self.trial.steers(outcome.outcome):
                self._observe(outcome, self._corrections.to(event))
            case ArmClosed() as closed:
                self._periods.close(event, closed)
                self.allocator.close(self.trial.cells(closed.arm, closed.stratum))

    def probabilities(self, randomized: ParticipantRandomized, column: int) -> Floats:
        """(arms,): this participant's chances in one version. Ask before applying the event."""
        patients = self._patients(randomized.covariates, randomized.site)
        return self.allocator.probabilities(patients.only(np.array([column])))[:, 0]

    def _patients(self, covariates: Covariates, site: str | None) -> Patients:
        return Patients.one(self.trial, covariates, site, len(self._versions))

    def _assign(self, new: ParticipantRandomized, earlier: int | None) -> None:
        period = int(self.allocator.period_of(new.sequence - 1)[0]) if earlier is None else earlier
        if self._rows:
            self._positions[new.participant] = len(self._rows.outcomes)
            self._rows.add(new.covariates, new.site, new.arm, period, None)
        arm, patients = self.trial.arm_names.index(new.arm), self._patients(new.covariates, new.site)
        memo = self.allocator.assign(
            patients, np.full(len(patients), arm), spare_of(new.draws, len(patients)), period
        )
        covariates = tuple(new.covariates[name] for name in self._names)
        if self.trial.steers(self.trial.steering_outcome):
            self.waiting[new.participant] = Waiting(new.sequence, new.site, covariates, arm, memo, period)

    def _observe(self, outcome: OutcomeRecorded, corrections: list[Correction]) -> None:
        number = self.trial.method.spec.outcome.number
        retracted = bool(corrections) and corrections[-1].value is None
        waiting = self.waiting[outcome.participant] if retracted else self.waiting.pop(outcome.participant)
        patients = self._patients(dict(zip(self._names, waiting.covariates, strict=True)), waiting.site)
        values, memo = np.full(len(patients), number(outcome.value)), waiting.memo
        for correction in corrections:
            values[self._versions >= correction.number] = (
                np.nan if correction.value is None else number(correction.value)
            )
        if retracted:
            kept = ~np.isnan(values)
            patients, values, memo = (
                patients.only(kept),
                values[kept],
                None if memo is None else memo[..., kept],
            )
        if len(patients):
            self.allocator.observe(
                patients, np.full(len(patients), waiting.arm), values, memo, waiting.period
            )


def steps_of(trial: Trial, corrections: Corrections, events: Iterable[Event]) -> Iterator[Step]:
    """What `Replay` applies, for a re-randomization, which draws the arms again."""
    positions, periods = {}, _Periods(trial)
    for event in events:
        match payload_of(event):
            case ParticipantRandomized() as new:
                positions[new.participant] = new.sequence - 1
                fixed_arm = trial.arm_names.index(new.arm) if new.manual else None
                yield EnrollmentStep(
                    Patients.one(trial, new.covariates, new.site), fixed_arm, periods.of_manual(event, new)
                )
            case OutcomeRecorded() as outcome if trial.steers(outcome.outcome):
                value = [outcome.value, *(found.value for found in corrections.to(event))][-1]
                if value is not None:
                    yield OutcomeStep(positions[outcome.participant], trial.method.spec.outcome.number(value))
            case ArmClosed() as closed:
                periods.close(event, closed)
                yield ClosureStep(trial.cells(closed.arm, closed.stratum))
