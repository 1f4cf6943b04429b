"""How the trial is running, over all arms: accrual, sites and the delay of outcomes."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from app.reports.board.counts import Census, Participant
from app.reports.board.document import Blocks, Chart, Column, Row, Table, note, text_column
from app.reports.board.words import ABSENT, counted, duration, moment, portion, time_unit
from app.reports.charts import Panel, Scale, Series

_MAX_SITES = 40


def accrual(census: Census, cutoff: datetime) -> Blocks:
    members = census.everyone.members
    enrolled = [member.enrolled_at for member in members]
    reported = [member.reported_at for member in members if member.has_outcome and member.reported_at]
    first = min(enrolled, default=cutoff.timestamp())
    times = np.linspace(first, max(cutoff.timestamp(), *enrolled[-1:], first + 1), 81)
    unit, length = time_unit(times[-1] - first)
    series = [
        Series(name, np.searchsorted(sorted(moments), times, side="right").tolist())
        for name, moments in (("Randomized", enrolled), ("With an outcome", reported))
    ]
    yield Chart(
        "The upper line counts the participants randomized so far, and the lower line those with an outcome. "
        "A flat stretch is a pause, and a widening gap means that outcomes are falling behind.",
        [Panel("", series)],
        x=Scale(f"{unit.capitalize()} since the first participant, {moment(first)} UTC", low=0),
        y=Scale("Participants", low=0, whole=True),
        positions=((times - first) / length).tolist(),
    )


def sites(census: Census) -> Blocks:
    if not census.trial.sites:
        yield note("This trial does not record sites.")
        return
    by_site: dict[str, list[Participant]] = {site: [] for site in census.trial.sites}
    for member in census.everyone.members:
        by_site[member.site].append(member)
    ranked = sorted(by_site.items(), key=lambda entry: -len(entry[1]))
    if len(ranked) > _MAX_SITES + 1:
        rest = [member for _, members in ranked[_MAX_SITES:] for member in members]
        ranked[_MAX_SITES:] = [(f"The other {len(ranked) - _MAX_SITES:,} sites, together", rest)]
    titles = ("Randomized", "With an outcome", "With a deviation", "Unblinded", "Latest enrollment")
    rows = [_site_row(name, members, len(census.everyone.members)) for name, members in ranked]
    yield Table([text_column("Site", 2.2), *map(Column, titles)], rows)
    idle = sum(not members for members in by_site.values())
    yield note(f"Largest first. Sites that have enrolled no one: {idle:,} of {len(by_site):,}.")


def _site_row(name: str, members: list[Participant], total: int) -> Row:
    marked = (sum(kind in member.marks for member in members) for kind in ("deviation", "unblinded"))
    return Row(
        [
            name,
            portion(len(members), total),
            portion(sum(member.has_outcome for member in members), len(members)),
            *(f"{count:,}" for count in marked),
            moment(max(member.enrolled_at for member in members))[:10] if members else ABSENT,
        ]
    )


def delays(census: Census, cutoff: datetime) -> Blocks:
    members = census.everyone.members
    taken = [m.reported_at - m.enrolled_at for m in members if m.has_outcome and m.reported_at]
    waiting = [cutoff.timestamp() - m.enrolled_at for m in members if not m.has_outcome]
    titles = ("Participants", "Median", "9 in 10 within", "Longest")
    rows = [
        _delay_row("Outcome in: time until it was first reported", taken, len(members)),
        _delay_row("No outcome: time waited at the cut-off", waiting, len(members)),
    ]
    yield Table([text_column("From randomization", 3), *map(Column, titles)], rows)
    if taken and waiting:
        longest = max(taken)
        overdue = counted(sum(wait > longest for wait in waiting), "participant")
        yield note(f"Waiting longer than any outcome has taken so far: {overdue}.")


def _delay_row(label: str, seconds: Sequence[float], total: int) -> Row:
    if not seconds:
        return Row([label, "0", ABSENT, ABSENT, ABSENT])
    marks = np.median(seconds), np.quantile(seconds, 0.9, method="inverted_cdf"), max(seconds)
    return Row([label, portion(len(seconds), total), *(duration(max(float(mark), 0)) for mark in marks)])
