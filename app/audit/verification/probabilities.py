"""Recomputes every probability, and every look's statistics, from the data as it stood at the time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from math import isclose
from typing import Any

import numpy as np

from app.analysis.findings import Analyses, finite
from app.analysis.monitoring.statistic import Contrasts
from app.audit.events import LookTaken, OutcomeCorrected, OutcomeRecorded, ParticipantRandomized
from app.audit.payload import Payload, TimelineEvent, payload_of
from app.audit.replay import Corrections, Replay
from app.audit.verification.findings import Findings
from app.methods.allocator import Allocator
from app.methods.codec import named_arrays
from app.protocol.timeline import DefinitionVersion, Phase
from app.protocol.trial import Trial
from app.store.chain import Event

Log = Callable[[], Iterable[Event]]  # can be read more than once
_Looks = dict[int, tuple[int, LookTaken]]  # by cut-off: the look and the number of its event

# Another machine or NumPy rounds differently, and fits stop near their optimum rather than at it.
TOLERANCE = 1e-6
_WORDS = {"method", "reason", "favours"}  # of an analysis; a later version may put them differently
_BATCH_BYTES = 32_000_000
_WIDEST = 2000


@dataclass
class _Stretch:
    """Draws and looks that were all made on one version of the past."""

    version: int
    definition: DefinitionVersion | None  # None if the latest serves, as sites added later change nothing
    last: int  # the event of its last draw


class Recomputation:
    """Learns from a first reading which versions of the past were drawn on, then replays them side by side."""

    def __init__(self) -> None:
        self.corrections = Corrections()
        self._stretches: list[_Stretch] = []
        self._looks: _Looks = {}
        self._settled = 0  # no later look can have an earlier cut-off
        self._version = self._enrolled = self._waiting = self._most_waiting = 0

    def note(self, phase: Phase, event: Event, payload: Payload) -> None:
        if isinstance(payload, LookTaken):
            cutoff = min(max(payload.cutoff or event.number - 1, self._settled), event.number - 1)
            self._looks[cutoff] = event.number, payload
        if isinstance(payload, LookTaken | OutcomeCorrected | TimelineEvent):
            self._settled = event.number
        if isinstance(payload, OutcomeCorrected) and phase.trial.steers(payload.outcome):
            self.corrections.add(event)
            self._waiting += 1
            if phase.trial.method.uses_outcomes or phase.trial.monitoring:
                self._version = event.number
        elif isinstance(payload, OutcomeRecorded) and phase.trial.steers(payload.outcome):
            self._waiting -= 1
        elif isinstance(payload, ParticipantRandomized):
            self._enrolled += 1
            self._waiting += 1
            self._most_waiting = max(self._most_waiting, self._waiting)
        if isinstance(payload, ParticipantRandomized | LookTaken):
            self._extend(phase.definition if phase.trial.method.counts_unseen_levels else None, event.number)

    def _extend(self, definition: DefinitionVersion | None, event: int) -> None:
        latest = self._stretches[-1] if self._stretches else None
        if latest and (latest.version, latest.definition) == (self._version, definition):
            latest.last = event
        else:
            self._stretches.append(_Stretch(self._version, definition, event))

    def check(self, trial: Trial, log: Log, findings: Findings) -> None:
        findings.ran("probabilities")
        after = 0
        for stretches in self._passes(trial):
            spec = stretches[0].definition.trial if stretches[0].definition else trial
            replay = Replay(
                spec, self.corrections, [stretch.version for stretch in stretches], bool(self._looks)
            )
            if not _replayed(replay, stretches, after, self._looks, log(), findings):
                return
            after = stretches[-1].last

    def _passes(self, trial: Trial) -> Iterator[list[_Stretch]]:
        width = max(1, min(_WIDEST, _BATCH_BYTES // self._bytes_per_version(trial)))
        for _, group in groupby(self._stretches, lambda stretch: stretch.definition):
            stretches = list(group)
            yield from (stretches[start : start + width] for start in range(0, len(stretches), width))

    def _bytes_per_version(self, trial: Trial) -> int:
        state = Allocator.start(trial.method).state
        size = sum(array.nbytes for array in named_arrays(state).values())
        if trial.method.keeps_memo:
            size += state.tally.assigned.nbytes * self._most_waiting
        if trial.method.refits:
            size += 16 * (len(trial.variables) + 4) * self._enrolled
        return int(size)


def _replayed(
    replay: Replay,
    stretches: list[_Stretch],
    after: int,
    looks: _Looks,
    events: Iterable[Event],
    findings: Findings,
) -> bool:
    """Checks the draws after event `after`. False if the log could not be followed to the last of them."""
    column = 0
    for event in events:
        followed, payload = False, payload_of(event)
        with findings.reading("probabilities", event.number):
            if isinstance(payload, ParticipantRandomized) and event.number > after:
                logged = [payload.probabilities[arm] for arm in replay.trial.arm_names]
                findings.require(
                    np.abs(replay.probabilities(payload, column) - logged).max() <= TOLERANCE,
                    "probabilities",
                    event.number,
                    "Its probabilities are not those that the design gives for the data at that time.",
                )
            replay.apply(event)
            followed = True
        column += event.number == stretches[column].last
        if not followed or column == len(stretches):
            return followed
        number, look = looks.get(event.number, (0, None))
        if look and after < number <= stretches[-1].last:
            with findings.reading("probabilities", number):
                holds = look.cutoff_hash in (None, event.hash) and _look_holds(replay, look, column)
                findings.require(
                    holds, "looks", number, "Its statistics are not those of the data at its cut-off."
                )
    return False


def _look_holds(replay: Replay, look: LookTaken, column: int) -> bool:
    data, plan, logged = replay.data(column), replay.trial.monitoring, look.analysis["comparisons"]
    assert plan is not None
    first_version = look.analysis.get("version", 1) == 1
    contrasts = Contrasts(data.ignoring_periods() if first_version else data, plan)
    analyses, (others, scopes, _) = Analyses(contrasts.comparisons), contrasts.benefit_z.shape

    def expected(other: int, scope: int) -> dict[str, object]:
        found: dict[str, object] = {"benefit_z": finite(contrasts.benefit_z[other, scope, 0])}
        if not first_version:
            found["harm_z"] = finite(contrasts.harm_z[other, scope, 0]) if plan.harm else None
            found["analysis"] = analyses.analysis(other, scope).model_dump(exclude=_WORDS)
        return found

    return look.information == data.information() and _agrees(
        [expected(other, scope) for scope in range(scopes) for other in range(others)], logged
    )


def _agrees(expected: object, logged: Any) -> bool:
    if isinstance(expected, dict):
        return isinstance(logged, dict) and all(
            _agrees(part, logged.get(key)) for key, part in expected.items()
        )
    if isinstance(expected, list | tuple):
        return (
            isinstance(logged, list) and len(logged) == len(expected) and all(map(_agrees, expected, logged))
        )
    if isinstance(expected, float) and isinstance(logged, float | int):
        return isclose(expected, logged, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    return bool(expected == logged)
