"""How the trial is running: accrual, sites, the delay of outcomes, participant flow and baseline.

All are over all arms. The closed edition has flow and baseline by arm as well.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from app.reports.board.counts import Group, ParticipantCounts, ParticipantRecord, Spread
from app.reports.board.document import Blocks, Chart, Column, Row, Table, note, text_column
from app.reports.board.words import ABSENT, batches, counted, duration, figure, moment, portion, time_unit
from app.reports.charts import Panel, Scale, Series
from app.spec.covariates import Covariate

_MAX_SITES = 40
_MAX_COLUMNS = 5
_FLOW = {
    "outcome": "With an outcome",
    "waiting": "Without an outcome so far",
    "corrected": "Outcome corrected or retracted",
    "manual": "Assigned by hand, outside the service",
    "unblinded": "Unblinded in an emergency",
}
_DEVIATIONS = {
    "deviation": "Any deviation",
    "ineligible": "Found to be ineligible",
    "withdrawn": "Withdrawn",
    "duplicate": "Enrolled twice",
    "treatment_received": "Deviation in the treatment received",
    "covariates_corrected": "Baseline data corrected",
}


def accrual(counts: ParticipantCounts, cutoff: datetime) -> Blocks:
    members = counts.everyone.members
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


def sites(counts: ParticipantCounts) -> Blocks:
    if not counts.trial.sites:
        yield note("This trial does not record sites.")
        return
    by_site: dict[str, list[ParticipantRecord]] = {site: [] for site in counts.trial.sites}
    for member in counts.everyone.members:
        by_site[member.site].append(member)
    ranked = sorted(by_site.items(), key=lambda entry: -len(entry[1]))
    if len(ranked) > _MAX_SITES + 1:
        rest = [member for _, members in ranked[_MAX_SITES:] for member in members]
        ranked[_MAX_SITES:] = [(f"The other {len(ranked) - _MAX_SITES:,} sites, together", rest)]
    titles = ("Randomized", "With an outcome", "With a deviation", "Unblinded", "Latest enrollment")
    rows = [_site_row(name, members, len(counts.everyone.members)) for name, members in ranked]
    yield Table([text_column("Site", 2.2), *map(Column, titles)], rows)
    idle = sum(not members for members in by_site.values())
    yield note(f"Largest first. Sites that have enrolled no one: {idle:,} of {len(by_site):,}.")


def _site_row(name: str, members: list[ParticipantRecord], total: int) -> Row:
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


def delays(counts: ParticipantCounts, cutoff: datetime) -> Blocks:
    members = counts.everyone.members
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


def flow(counts: ParticipantCounts) -> Blocks:
    for groups in batches(counts.groups, _MAX_COLUMNS):
        marked = [(_marks(group), len(group.members)) for group in groups]
        rows = [
            Row(["Randomized", *(f"{total:,}" for _, total in marked)]),
            *_flow_rows(_FLOW, marked),
            Row(["Protocol deviations"]),
            *_flow_rows(_DEVIATIONS, marked),
        ]
        yield Table(_columns(groups), rows)
    yield note(
        "Each row counts participants, and one participant can be in several. No deviation removes anyone: "
        "all stay in the analysis as they were assigned. A missing outcome is not counted as a failure."
    )


def _marks(group: Group) -> Counter[str]:
    return Counter(
        mark
        for member in group.members
        for mark in (*member.marks, "outcome" if member.has_outcome else "waiting")
    )


def _flow_rows(labels: dict[str, str], marked: list[tuple[Counter[str], int]]) -> list[Row]:
    return [
        Row([label, *(portion(marks[kind], total) for marks, total in marked)])
        for kind, label in labels.items()
    ]


def _columns(groups: Sequence[Group]) -> list[Column]:
    return [text_column("", 1.9), *(Column(group.name) for group in groups)]


def baseline(counts: ParticipantCounts) -> Blocks:
    covariates = counts.trial.covariates
    if not covariates:
        yield note("This trial records no baseline covariates.")
        return
    max_levels = 12 if len(covariates) <= 10 else 4
    shown = [(covariate, _levels(counts, covariate, max_levels)) for covariate in covariates]
    for groups in batches(counts.groups, _MAX_COLUMNS):
        rows = [row for covariate, levels in shown for row in _covariate_rows(covariate, levels, groups)]
        yield Table(
            _columns(groups), [Row(["Participants", *(f"{len(g.members):,}" for g in groups)]), *rows]
        )
    yield note("Values are those given at randomization, before any correction.")


def _levels(counts: ParticipantCounts, covariate: Covariate, most: int) -> list[str]:
    """All of them, or the commonest, in their declared order."""
    if len(covariate.labels) <= most:
        return covariate.labels
    commonest = dict(counts.everyone.levels[covariate.name].most_common(most - 1))
    return [label for label in covariate.labels if label in commonest]


def _covariate_rows(covariate: Covariate, levels: list[str], groups: Sequence[Group]) -> Iterator[Row]:
    name = covariate.name
    yield Row([name])
    if covariate.numeric:
        spreads = [group.spreads[name] for group in groups]
        yield Row(["Mean (standard deviation)", *map(_mean, spreads)])
        yield Row(["Lowest to highest", *map(_range, spreads)])
    for level in levels:
        yield Row([level, *(portion(group.levels[name][level], len(group.members)) for group in groups)])
    if rest := len(covariate.labels) - len(levels):
        others = [
            (len(g.members) - sum(g.levels[name][level] for level in levels), len(g.members)) for g in groups
        ]
        yield Row([f"{counted(rest, 'rarer level')}, together", *(portion(*other) for other in others)])


def _mean(spread: Spread) -> str:
    return f"{figure(spread.mean)} ({figure(spread.sd)})" if spread.count else ABSENT


def _range(spread: Spread) -> str:
    return f"{figure(spread.low)} to {figure(spread.high)}" if spread.count else ABSENT
