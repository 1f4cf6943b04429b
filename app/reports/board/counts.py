"""One pass over the log. It keeps a small record for each participant, and running sums of the covariates."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from math import inf, sqrt
from sys import intern

from app.audit.events import (
    BackupRestored,
    DeviationRecorded,
    OutcomeCorrected,
    OutcomeEvent,
    OutcomeRecorded,
    ParticipantRandomized,
    ParticipantUnblinded,
    ScreeningRecorded,
)
from app.audit.payload import ParticipantEvent, payload_of
from app.reports.board.oversight_counts import OversightCounts
from app.reports.sources import ClosedSource, OpenSource
from app.store.chain import Event


@dataclass(slots=True)
class ParticipantRecord:
    arm: str | None  # None in the open edition
    site: str
    stratum: tuple[str, ...]
    enrolled_at: float
    reported_at: float | None = None  # when an outcome first came
    has_outcome: bool = False
    secondary: int = 0  # a bit for each secondary outcome that is on record
    marks: tuple[str, ...] = ()  # kinds of deviation, and "manual", "corrected" and "unblinded"

    def mark(self, kind: str) -> None:
        if kind not in self.marks:
            self.marks += (intern(kind),)


@dataclass(frozen=True)
class Restore:
    at: float
    backup_at: float
    by: str
    enrolled: int
    new_key: bool


@dataclass(slots=True)
class Spread:
    count: int = 0
    mean: float = 0
    squares: float = 0
    low: float = inf
    high: float = -inf

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self.mean
        self.mean += step / self.count
        self.squares += step * (value - self.mean)
        self.low, self.high = min(self.low, value), max(self.high, value)

    @property
    def sd(self) -> float | None:
        return sqrt(self.squares / (self.count - 1)) if self.count > 1 else None


@dataclass
class Group:
    """An arm, or everyone."""

    name: str
    members: list[ParticipantRecord] = field(default_factory=list)
    levels: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    spreads: defaultdict[str, Spread] = field(default_factory=lambda: defaultdict(Spread))

    def add(self, participant: ParticipantRecord, levels: dict[str, str], numbers: dict[str, float]) -> None:
        self.members.append(participant)
        for name, level in levels.items():
            self.levels[name][level] += 1
        for name, number in numbers.items():
            self.spreads[name].add(number)


class ParticipantCounts:
    def __init__(self, source: OpenSource) -> None:
        self.trial = source.trial
        self.everyone = Group("All participants")
        self.arms: dict[str, Group] = {}
        if isinstance(source, ClosedSource):
            names = source.mask or {name: name for name in self.trial.arm_names}
            self.arms = {arm: Group(name) for arm, name in names.items()}
        self.screened_out: Counter[str] = Counter()  # those who were not randomized, by the reason
        self.bits = {outcome.name: 1 << at for at, outcome in enumerate(self.trial.outcomes[1:])}
        self.oversight = OversightCounts(self.trial.blinding == "open")  # for the closed edition only
        self.restores: list[Restore] = []
        self._participants: dict[str | None, ParticipantRecord] = {}
        self._strata: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._read(source.events())

    @property
    def groups(self) -> list[Group]:
        return [*self.arms.values(), self.everyone]

    def _read(self, events: Iterable[Event]) -> None:
        for event in events:
            payload = payload_of(event)
            if self.arms:
                self.oversight.add(payload, event)
            match payload:
                case ParticipantRandomized() as new:
                    self._enroll(new, event)
                case ScreeningRecorded():
                    self.screened_out[payload.category] += 1
                case BackupRestored() as restored:
                    self._count_restore(restored, event)
                case OutcomeEvent() if payload.outcome:
                    participant, bit = self._participants[payload.participant], self.bits[payload.outcome]
                    participant.secondary |= bit
                    if isinstance(payload, OutcomeCorrected) and payload.retracted:
                        participant.secondary ^= bit
                case ParticipantEvent():
                    _follow(self._participants[payload.participant], payload, event)

    def _enroll(self, new: ParticipantRandomized, event: Event) -> None:
        group = self.arms[new.arm] if self.arms else None
        stratum = tuple(new.stratum[name] for name in self.trial.stratum_labels[0])
        participant = self._participants[event.participant] = ParticipantRecord(
            arm=group.name if group else None,
            site=intern(new.site or ""),
            stratum=self._strata.setdefault(stratum, stratum),
            enrolled_at=_seconds(new.assigned_at or event.at),
            marks=("manual",) if new.manual else (),
        )
        levels, numbers = self._baseline(new.covariates)
        self.everyone.add(participant, levels, numbers)
        if group:
            group.add(participant, levels, numbers)

    def _baseline(self, values: dict[str, str | float]) -> tuple[dict[str, str], dict[str, float]]:
        levels, numbers = {}, {}
        for covariate in self.trial.covariates:
            name = covariate.name
            if isinstance(value := values[name], str):
                levels[name] = value
                continue
            numbers[name] = value
            if covariate.cuts:
                levels[name] = covariate.labels[covariate.level_of(value)]
        return levels, numbers

    def _count_restore(self, restored: BackupRestored, event: Event) -> None:
        at, backup_at = _seconds(event.at), _seconds(restored.backup_created_at)
        new_key = restored.key_commitment is not None
        self.restores.append(Restore(at, backup_at, event.actor["name"], len(self._participants), new_key))


def _follow(participant: ParticipantRecord, payload: ParticipantEvent, event: Event) -> None:
    match payload:
        case OutcomeRecorded(outcome=None):
            participant.has_outcome = True
            participant.reported_at = participant.reported_at or _seconds(event.at)
        case OutcomeCorrected(outcome=None):
            participant.has_outcome = not payload.retracted
            participant.mark("corrected")
        case DeviationRecorded():
            participant.mark(payload.kind)
            participant.mark("deviation")
        case ParticipantUnblinded():
            participant.mark("unblinded")


def _seconds(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()
