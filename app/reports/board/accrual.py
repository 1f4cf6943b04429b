"""Accrual against the plan, and when enrollment will end at its pace. All arms are pooled."""

from dataclasses import dataclass

import numpy as np

from app.reports.board.counts import ParticipantCounts
from app.reports.board.document import Blocks, Chart, Paragraph
from app.reports.board.words import DAY, figure, moment, percent, sentences, time_unit
from app.reports.charts import Panel, Scale, Series
from app.reports.sources import OpenSource

_MONTH = 365.25 / 12 * DAY
_RECENT_DAYS = 90
_FEWEST = 5  # participants, and days, from which a pace is taken
_FARTHEST = 600 * _MONTH


@dataclass(frozen=True)
class AccrualPace:
    """Times are in seconds, and paces in participants a second."""

    enrolled: list[float]  # rising
    now: float
    size: int
    planned_months: float | None
    enrolling: bool

    @classmethod
    def of(cls, source: OpenSource, counts: ParticipantCounts) -> "AccrualPace":
        enrolled, trial = sorted(member.enrolled_at for member in counts.everyone.members), source.trial
        going = source.enrolling and not source.final and len(enrolled) < trial.sample_size
        now = max([source.taken.timestamp(), *enrolled[-1:]])
        return cls(enrolled, now, trial.sample_size, trial.enrollment_months, going)

    @property
    def first(self) -> float:
        return self.enrolled[0] if self.enrolled else self.now

    @property
    def planned_end(self) -> float | None:
        return self.first + self.planned_months * _MONTH if self.planned_months and self.enrolled else None

    def planned_by(self, time: float) -> float | None:
        end = self.planned_end
        return None if end is None else self.size * min((time - self.first) / (end - self.first), 1)

    @property
    def paces(self) -> dict[str, float]:
        """The last is the one that is drawn. The first participant only starts the clock."""
        span, recent = self.now - self.first, _RECENT_DAYS * DAY
        if not self.enrolling or len(self.enrolled) < _FEWEST or span < _FEWEST * DAY:
            return {}
        paces = {"so far": (len(self.enrolled) - 1) / span}
        if span >= 2 * recent:
            paces[f"of the last {_RECENT_DAYS} days"] = (
                sum(at > self.now - recent for at in self.enrolled) / recent
            )
        return paces

    def end_at(self, pace: float) -> float | None:
        left = self.size - len(self.enrolled)
        return self.now + left / pace if left < pace * _FARTHEST else None

    def against_plan(self) -> str:
        planned, end = self.planned_by(self.now), self.planned_end
        if not planned or end is None or not self.enrolling:
            return ""
        share = f", so accrual is at {percent(len(self.enrolled) / planned)} of the plan" * (
            planned >= _FEWEST
        )
        return f"The plan was for {planned:,.0f} by now{share}. The planned end is {_day(end)}."

    def projections(self) -> list[str]:
        def told(name: str, pace: float) -> str:
            end = self.end_at(pace)
            ending = "has no end in sight" if end is None else f"would end around {_day(end)}"
            return f"At the pace {name}, {figure(pace * _MONTH, 2)} a month, enrollment {ending}."

        return [told(*entry) for entry in self.paces.items()]


def _day(at: float) -> str:
    return moment(at)[:10]


def section(source: OpenSource, counts: ParticipantCounts) -> Blocks:
    accrual = AccrualPace.of(source, counts)
    if not accrual.enrolled:
        yield Paragraph("Nobody has been randomized yet.")
        return
    reported = sorted(m.reported_at for m in counts.everyone.members if m.has_outcome and m.reported_at)
    yield _chart(accrual, reported, "With follow-up" if source.trial.outcome.grows else "With an outcome")
    yield Paragraph(
        sentences(
            f"The latest participant was randomized on {_day(accrual.enrolled[-1])}.",
            accrual.against_plan(),
            *accrual.projections(),
            accrual.enrolling
            and not accrual.paces
            and "It is too early to project when enrollment will end.",
            accrual.enrolling and not accrual.planned_months and "The definition states no planned pace.",
        )
    )


def _chart(accrual: AccrualPace, reported: list[float], name: str) -> Chart:
    first, now, count = accrual.first, max(accrual.now, accrual.first + 1), len(accrual.enrolled)
    pace = [None, *accrual.paces.values()][-1]
    ends = [end for end in (accrual.planned_end, pace and accrual.end_at(pace)) if end]
    # A distant end must not squeeze what has happened into a corner.
    last = min(max([now, *ends]), first + 5 * (now - first))
    times = sorted({*np.linspace(first, last, 121).tolist(), now})
    unit, length = ("months", _MONTH) if last - first > 6 * _MONTH else time_unit(last - first)

    def so_far(moments: list[float]) -> list[float | None]:
        return [int(np.searchsorted(moments, time, "right")) if time <= now else None for time in times]

    series = [Series("Randomized", so_far(accrual.enrolled)), Series(name, so_far(reported))]
    if accrual.planned_end:
        series.append(Series("Planned", list(map(accrual.planned_by, times))))
    if pace is not None:
        ahead = [min(count + pace * (time - now), accrual.size) if time >= now else None for time in times]
        series.append(Series(f"At the pace {list(accrual.paces)[-1]}", ahead))
    return Chart(
        "A flat stretch is a pause. A widening gap between the first two lines means that outcomes are falling behind.",
        [Panel("", series)],
        x=Scale(f"{unit.capitalize()} since the first participant, {moment(first)} UTC", low=0),
        y=Scale("Participants", low=0, whole=True),
        positions=[(time - first) / length for time in times],
    )
