"""Each outcome as it stood at a cut-off, read from the log and put through the trial's analysis."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from math import nan
from sys import intern

import numpy as np

from app.analysis.data import NEVER, PatientData, PatientRows, TrialData
from app.analysis.results import ComparisonAnalysis, OverallStatistics, Statistics
from app.analysis.summary import summarize
from app.audit.events import DATA_EVENTS, ArmClosed, DeviationRecorded, OutcomeEvent, ParticipantRandomized
from app.audit.payload import payload_of
from app.common.arrays import Floats
from app.inference.survival import had_event
from app.methods.allocator import Allocator
from app.protocol.timeline import Timeline
from app.protocol.trial import Trial
from app.spec.trial import SITE, TrialSpec
from app.store.chain import Event

OUTCOME_EVENTS = [*DATA_EVENTS, DeviationRecorded.type_name]
SIGNAL_BELOW = 0.05
_DAY = 86_400

Mask = dict[str, str]  # from each arm to the name that hides it, in the order of those names
Cohort = dict[str, Floats]  # the values on arms that were open to the same patients, the control first


@dataclass(frozen=True)
class Signal:
    """A safety outcome on which an arm and the control differ."""

    arm: str
    found: ComparisonAnalysis
    as_treated: bool


@dataclass(frozen=True)
class OutcomeResults:
    spec: TrialSpec  # as if this were the only outcome; masked, its arms are the groups
    masked: bool
    overall: OverallStatistics
    cohorts: list[Cohort]
    adjusted: bool  # for covariates
    statistics: Statistics | None = None  # with the strata, for the primary outcome
    received: OverallStatistics | None = None  # for a safety outcome, by treatment received
    moved: int = 0  # patients who did not receive their arm
    lags: list[Floats] | None = None  # by arm: days since the last news of each patient still at risk
    hidden_signal: bool = False  # masked: the comparisons with the true control have a signal

    @property
    def signals(self) -> list[Signal]:
        """At most one for each arm, as randomized if that shows it."""
        found: dict[str, Signal] = {}
        for as_treated, part in enumerate((self.overall, self.received) if self.received else ()):
            for one in part.comparisons:
                if one.analysis and one.analysis.p is not None and one.analysis.p < SIGNAL_BELOW:
                    found.setdefault(one.arm, Signal(one.arm, one.analysis, bool(as_treated)))
        return list(found.values())


class LoggedOutcomes:
    """One pass over the log. It keeps a number for each participant and outcome, and what the analyses adjust for."""

    def __init__(self, trial: Trial, timeline: Timeline, events: Iterable[Event]) -> None:
        self._trial, self._timeline = trial, timeline
        self._specs = {
            name: trial.spec_of(name) for name in (None, *(one.name for one in trial.outcomes[1:]))
        }
        used = {
            trial.variables[at].name
            for spec in self._specs.values()
            for at in (*spec.group_variables, *trial.method.adjustment(spec))
        }
        self._covariates: dict[str, list[str | float]] = {name: [] for name in used}
        self._values = {name: array("d") for name in self._specs}
        self._arms, self._received, self._periods = array("q"), array("q"), array("q")
        self._enrolled, self._left = array("d"), array("b")
        # It is told only of the closures: every tally is made afresh from the patients.
        self._allocator, self._period = Allocator.start(trial.method), 0
        self._read(events)

    def _read(self, events: Iterable[Event]) -> None:
        positions: dict[str, int] = {}
        for event in events:
            match payload_of(event):
                case ParticipantRandomized() as new:
                    positions[new.participant] = len(self._arms)
                    self._enroll(new, datetime.fromisoformat(new.assigned_at or event.at))
                case OutcomeEvent() as given:
                    outcome = self._specs[given.outcome].outcome
                    number = nan if given.value is None else outcome.number(given.value)
                    self._values[given.outcome][positions[given.participant]] = number
                case DeviationRecorded(kind="treatment_received") as deviation:
                    arm = -1 if deviation.arm is None else self._trial.arm_names.index(deviation.arm)
                    self._received[positions[deviation.participant]] = arm
                case DeviationRecorded(kind="withdrawn" | "duplicate") as deviation:
                    self._left[positions[deviation.participant]] = True
                case ArmClosed() as closed:
                    self._allocator.close(self._trial.cells(closed.arm, closed.stratum))
                    self._period = int(self._allocator.period_of(NEVER - 1)[0])

    def _enroll(self, new: ParticipantRandomized, at: datetime) -> None:
        for name, column in self._covariates.items():
            value = new.site or "" if name == SITE else new.covariates[name]
            column.append(intern(value) if isinstance(value, str) else value)
        for values in self._values.values():
            values.append(nan)
        arm, period = self._trial.arm_names.index(new.arm), self._period
        self._arms.append(arm)
        self._received.append(arm)
        self._periods.append(
            min(period, self._timeline.at_time(at).period - 1) if period and new.manual else period
        )
        self._enrolled.append(at.timestamp())
        self._left.append(False)

    def results(self, now: datetime, mask: Mask | None = None) -> list[OutcomeResults]:
        """The primary outcome first."""
        return [self._results(name, now, mask) for name in self._specs]

    def _results(self, name: str | None, now: datetime, mask: Mask | None) -> OutcomeResults:
        spec, patients = self._specs[name], self._patients(name)
        assigned = self._allocator.data(patients, spec).with_patients(patients)
        moved = int(np.count_nonzero(np.array(self._received) != np.array(self._arms)))
        treated = None
        if spec.outcome.safety:
            treated = assigned.with_patients(replace(patients, arm=np.array(self._received)[:, None]))

        def analysed(mask: Mask | None) -> OutcomeResults:
            data = _masked(assigned, mask)
            statistics = summarize(data)
            received = summarize(_masked(treated, mask)) if treated and moved else statistics
            return OutcomeResults(
                data.spec,
                mask is not None,
                statistics.overall,
                _cohorts(data),
                bool(data.adjust),
                statistics=None if name else statistics,
                received=received.overall if treated else None,
                moved=moved,
                lags=list(self._lags(data, now)) if spec.outcome.grows else None,
            )

        hidden = bool(mask and treated and len(mask) > 2 and analysed(None).signals)
        return replace(analysed(mask), hidden_signal=hidden)

    def _patients(self, name: str | None) -> PatientData:
        spec = self._specs[name]
        rows = PatientRows(spec, self._trial.method.adjustment(spec))
        for arm, period, *values in zip(self._arms, self._periods, *self._covariates.values(), strict=True):
            covariates = dict(zip(self._covariates, values, strict=True))
            rows.add(covariates, covariates.get(SITE), spec.arm_names[arm], period, None)
        return replace(rows.arrays(), value=np.array(self._values[name])[:, None])

    def _lags(self, data: TrialData, now: datetime) -> Iterator[Floats]:
        """Follow-up is owed up to now, or until the outcome falls due. No report at all is a follow-up of 0."""
        assert data.patients is not None
        outcome, values = data.spec.outcome, data.patients.value[:, 0]
        owed = np.minimum(
            (now.timestamp() - np.array(self._enrolled)) / _DAY, outcome.due_after_days or np.inf
        )
        lags = np.maximum(owed - np.nan_to_num(np.abs(values)) * outcome.days_per_unit, 0).round()
        at_risk = (np.isnan(values) | ~had_event(values)) & (np.array(self._left) == 0)
        return (lags[at_risk & (data.patients.arm[:, 0] == arm)] for arm in range(len(data.spec.arms)))


def _masked(data: TrialData, mask: Mask | None) -> TrialData:
    """A trial of the groups, in their order. Nothing that is worked out from it can name or single out an arm."""
    if mask is None:
        return data
    assert data.patients is not None
    order = [data.spec.arm_names.index(arm) for arm in mask]
    fields = {name: getattr(data.spec, name) for name in TrialSpec.model_fields}
    renamed = replace(
        data,
        spec=TrialSpec.parse(fields | {"arms": list(mask.values())}),
        kept_groups=replace(data.groups, closed_from=data.groups.closed_from[order]),
    )
    groups = np.append(np.argsort(order), -1)  # the last is for a patient who received no arm
    return renamed.with_patients(replace(data.patients, arm=groups[data.patients.arm]))


def _cohorts(data: TrialData) -> list[Cohort]:
    """One, unless a closure has given some arms other controls than the rest."""
    assert data.patients is not None
    names, arm, value = data.spec.arm_names, data.patients.arm[:, 0], data.patients.value[:, 0]
    offered = data.offered[:, data.groups.keys.searchsorted(data.patients.key[:, 0]), 0]
    cohorts: dict[bytes, Cohort] = {}
    for other in range(1, len(names)):
        both = offered[0] & offered[other]
        counted = both & ~np.isnan(value)
        cohort = cohorts.setdefault(both.tobytes(), {names[0]: value[counted & (arm == 0)]})
        cohort[names[other]] = value[counted & (arm == other)]
    return list(cohorts.values())
