"""Who saw what, who was refused, and what each site took back, counted in the report's one pass over the log."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from app.audit.events import (
    AccessRefused,
    DeviationRecorded,
    FollowUpExtended,
    LookTaken,
    OutcomeCorrected,
    OutcomeRecorded,
    ParticipantRandomized,
    ParticipantUnblinded,
    UnblindedRead,
)
from app.audit.payload import Payload
from app.reports.board.words import DAY
from app.store.chain import Document, Event

SOON_DAYS = 7
# Ways of seeing arms that have events of their own.
UNBLINDING, LOOK, ENROLLMENT = "emergency unblinding", "took a look", "arm at enrollment"


class Holder(NamedTuple):
    """A token and the person whom it acted for, or a person in one of their grants."""

    access_id: str | None  # of the token or the grant
    name: str
    role: str

    @classmethod
    def of(cls, actor: Document) -> "Holder":
        name, person = actor["name"], actor["on_behalf_of"]
        return cls(
            actor["token_id"] or actor.get("grant_id"),
            f"{name}, for {person}" if person else name,
            actor["role"],
        )


@dataclass(slots=True)
class Occasions:
    count: int = 0
    first: float = 0
    last: float = 0
    records: int = 0  # of participants, summed over the occasions

    def add(self, at: float, records: int = 0) -> None:
        self.first = self.first if self.count else at
        self.count, self.last, self.records = self.count + 1, at, self.records + records


@dataclass(slots=True)
class Reversals:
    """Of one site. Outcomes count each change; the others count participants."""

    enrolled: int = 0
    changed: int = 0
    changed_soon: int = 0
    ineligible: int = 0
    ineligible_soon: int = 0
    removed_soon: int = 0  # withdrawn, or found to be enrolled twice

    @property
    def soon(self) -> int:
        return self.changed_soon + self.ineligible_soon + self.removed_soon


class _Enrolled(NamedTuple):
    event: int
    at: float


class OversightCounts:
    def __init__(self, open_label: bool) -> None:
        self.open_label = open_label
        self.seen: defaultdict[tuple[Holder, str], Occasions] = defaultdict(Occasions)  # by who and what
        self.refusals: defaultdict[tuple[Holder, str], Occasions] = defaultdict(Occasions)  # by who and why
        self.unblinded: set[str] = set()
        self.unblindings: Counter[str] = Counter()  # by site
        self.sites: defaultdict[str, Reversals] = defaultdict(Reversals)
        self._enrolled_at: dict[str, float] = {}
        self._outcome_since: dict[tuple[str, str | None], int] = {}  # the event that gave the value on record
        self._latest: dict[str | Holder, _Enrolled] = {}  # by site, and by who enrolled
        self._declared: set[tuple[str, bool]] = set()

    def add(self, payload: Payload, event: Event) -> None:
        who, at = Holder.of(event.actor), datetime.fromisoformat(event.at).timestamp()
        site = event.data.get("site") or ""
        match payload:
            case ParticipantRandomized():
                self.sites[site].enrolled += 1
                self._enrolled_at[payload.participant] = at
                self._latest[site] = self._latest[who] = _Enrolled(event.number, at)
                if self.open_label or payload.manual:
                    self.seen[who, ENROLLMENT].add(at)
            case OutcomeRecorded() | FollowUpExtended():
                self._outcome_since[payload.participant, payload.outcome] = event.number
            case OutcomeCorrected():
                self._count_change(self._outcome_since[payload.participant, payload.outcome], site, who, at)
                self._outcome_since[payload.participant, payload.outcome] = event.number
            case DeviationRecorded(kind="ineligible" | "withdrawn" | "duplicate"):
                self._count_removal(payload, site, at)
            case ParticipantUnblinded():
                self.seen[who, UNBLINDING].add(at)
                self.unblinded.add(payload.participant)
                self.unblindings[site] += 1
            case UnblindedRead() if payload.count != 0:
                self.seen[who, payload.what].add(at, payload.count or 0)
            case LookTaken():
                self.seen[who, LOOK].add(at)
            case AccessRefused():
                self.refusals[who, payload.cause].add(at)

    def _count_change(self, since: int, site: str, who: Holder, at: float) -> None:
        """Soon means that the old value was on record when this site, or this person, enrolled someone."""
        latest = (self._latest.get(key) for key in (site, who))
        self.sites[site].changed += 1
        self.sites[site].changed_soon += any(
            one and one.event > since and _soon(one.at, at) for one in latest
        )

    def _count_removal(self, deviation: DeviationRecorded, site: str, at: float) -> None:
        ineligible = deviation.kind == "ineligible"
        if (deviation.participant, ineligible) in self._declared:
            return
        self._declared.add((deviation.participant, ineligible))
        counts, soon = self.sites[site], _soon(self._enrolled_at[deviation.participant], at)
        if ineligible:
            counts.ineligible += 1
            counts.ineligible_soon += soon
        else:
            counts.removed_soon += soon


def _soon(enrolled_at: float, at: float) -> bool:
    return at - enrolled_at <= SOON_DAYS * DAY
