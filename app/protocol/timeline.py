"""What held at each point of a trial: its definition, its status, the paused sites, the open arms and the period.

The events that shape a trial each start a phase, by their `advance`. What else can change during a trial
belongs here, as a field of `Phase`.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, Protocol

from app.common.times import timestamp
from app.protocol.trial import Trial
from app.spec.trial import Stratum

Status = Literal["draft", "open", "paused", "closed", "locked"]
SiteStatus = Literal["open", "paused"]
NEXT_STATUSES: dict[Status, list[Status]] = {
    "draft": ["open"],
    "open": ["paused", "closed"],
    "paused": ["open", "closed"],
    "closed": ["locked"],
    "locked": [],
}


@dataclass(frozen=True, eq=False)
class DefinitionVersion:
    """Parsed only when asked for, since a trial has a version for each site that was added."""

    document: dict[str, Any]

    @property
    def trial(self) -> Trial:
        return _parse(self)

    def with_site(self, site: str) -> "DefinitionVersion":
        return DefinitionVersion(self.document | {"sites": [*self.document["sites"], site]})


@lru_cache(maxsize=8)
def _parse(definition: DefinitionVersion) -> Trial:
    return Trial.load(definition.document)


class ClosedCells(Protocol):
    """None stands for every arm, or every stratum."""

    arm: str | None
    stratum: Stratum | None


class Gap(NamedTuple):
    """The time between a backup and its restore, of which the log knows nothing. Both are timestamps."""

    start: str
    end: str


@dataclass(frozen=True, eq=False, repr=False)
class Phase:
    """What held from one event that shaped the trial until the next."""

    definition: DefinitionVersion
    event: int = 0  # the number of the event that started it
    since: str = ""  # that event's timestamp
    status: Status = "draft"
    paused_sites: frozenset[str] = frozenset()
    key_commitment: str | None = None  # of the key that gives the draws
    last_gap: Gap | None = None
    last_closure: "tuple[ClosedCells, Phase] | None" = None  # with the phase that it ended

    @property
    def trial(self) -> Trial:
        return self.definition.trial

    def closing(self, cells: ClosedCells) -> "Phase":
        return replace(self, last_closure=(cells, self))

    def open_arms(self, stratum: Stratum) -> list[str]:
        closed = {cells.arm for cells, _ in self._closures() if cells.stratum in (None, stratum)}
        return [] if None in closed else [arm for arm in self.trial.arm_names if arm not in closed]

    def arms_on_offer(self, stratum: Stratum) -> list[str]:
        """A stratum enrolls only while it has two arms to choose between."""
        arms = self.open_arms(stratum)
        return arms if len(arms) >= 2 else []

    @cached_property
    def period(self) -> int:
        """From 1. A period ends whenever the arms on offer change in any stratum."""
        return 1 + sum(later._changed_offer for later in self._after_closures())

    def _closures(self) -> Iterator[tuple[ClosedCells, "Phase"]]:
        closure = self.last_closure
        while closure:
            yield closure
            closure = closure[1].last_closure

    def _after_closures(self) -> list["Phase"]:
        """For each closure so far, a phase in which it was the last."""
        return [self, *(before for _, before in self._closures())][:-1]

    @cached_property
    def _changed_offer(self) -> bool:
        cells, before = next(self._closures())
        strata = before.trial.stratum_labels if cells.stratum is None else [cells.stratum]
        offers = map(before.arms_on_offer, strata)
        return any(arms and cells.arm in (None, *arms) for arms in offers)


UNDEFINED = Phase(DefinitionVersion({}))  # before a log's first event


@dataclass(frozen=True)
class Timeline:
    """Asked about a point before the trial was defined, it answers with the first draft."""

    phases: list[Phase]

    def at_event(self, number: int) -> Phase:
        """What held once this event was written."""
        return self.phases[max(bisect_right(self.phases, number, key=lambda phase: phase.event) - 1, 0)]

    def at_time(self, moment: datetime) -> Phase:
        # Not by bisection: a clock that was set back leaves the times out of order.
        at = timestamp(moment)
        return next((phase for phase in reversed(self.phases) if phase.since <= at), self.phases[0])

    def may_have_enrolled(self, moment: datetime) -> bool:
        """Whether the trial was open then, or could have been opened by an event that a restore lost."""
        status, at = self.at_time(moment).status, timestamp(moment)
        gaps = (phase.last_gap for phase in self.phases if phase.last_gap)
        lost = any(gap.start <= at <= gap.end for gap in gaps)
        return status == "open" or (lost and "open" in NEXT_STATUSES[status])
