"""How the trial is running: sites, the delay of outcomes, participant flow and baseline.

All are over all arms. The closed edition has flow and baseline by arm as well.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from app.outcomes.base import OutcomeType
from app.reports.board.counts import Group, ParticipantCounts, ParticipantRecord, Spread
from app.reports.board.document import Blocks, Column, FlowDiagram, Row, Table, note, text_column
from app.reports.board.words import (
    ABSENT,
    DAY,
    batches,
    capitalized,
    counted,
    duration,
    figure,
    moment,
    portion,
)
from app.reports.charts.data import Box, Stage
from app.spec.covariates import Covariate

_MAX_SITES = 40
_MAX_COLUMNS = 5
_MAX_REASONS = 6
_FLOW = {
    "outcome": "With an outcome",
    "waiting": "Without an outcome so far",
    "corrected": "Outcome corrected or retracted",
    "manual": "Assigned by hand, outside the service",
    "unblinded": "Unblinded in an emergency",
}
_ALWAYS = (
    "outcome",
    "waiting",
    "unblinded",
    "deviation",
    "withdrawn",
)  # other rows show only if they count someone
_DEVIATIONS = {
    "deviation": "Any protocol deviation",
    "ineligible": "Found to be ineligible",
    "withdrawn": "Withdrawn",
    "duplicate": "Enrolled twice",
    "treatment_received": "Deviation in the treatment received",
    "covariates_corrected": "Baseline data corrected",
}


def sites(counts: ParticipantCounts) -> Blocks:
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


def delays(counts: ParticipantCounts, now: datetime) -> Blocks:
    members = counts.everyone.members
    taken = [m.reported_at - m.enrolled_at for m in members if m.has_outcome and m.reported_at]
    waiting = [now.timestamp() - m.enrolled_at for m in members if not m.has_outcome]
    titles = ("Participants", "Median", "9 in 10 within", "Longest")
    rows = [
        _delay_row("Outcome in: time until it was first reported", taken, len(members)),
        _delay_row("No outcome: time waited so far", waiting, len(members)),
    ]
    yield Table([text_column("From randomization, for the primary outcome", 3), *map(Column, titles)], rows)
    if taken and waiting and not counts.trial.outcome.grows:
        longest = max(taken)
        overdue = counted(sum(wait > longest for wait in waiting), "participant")
        yield note(f"Waiting longer than any outcome has taken so far: {overdue}.")


def completeness(counts: ParticipantCounts, now: datetime) -> Blocks:
    """Nothing for a trial with one outcome that has no due time, of which `delays` says all."""
    outcomes, members = counts.trial.outcomes, counts.everyone.members
    if len(outcomes) == 1 and outcomes[0].due_after_days is None:
        return

    def row(outcome: OutcomeType, bit: int) -> Row:
        missing = [m for m in members if not (m.secondary & bit if bit else m.has_outcome)]
        cells = [
            outcome.label or outcome.name or "Primary outcome",
            portion(len(members) - len(missing), len(members)),
        ]
        if outcome.due_after_days is None:
            return Row([*cells, ABSENT, ABSENT])
        latest = now.timestamp() - outcome.due_after_days * DAY
        late = sum(m.enrolled_at <= latest and not {"withdrawn", "duplicate"} & set(m.marks) for m in missing)
        return Row([*cells, f"{outcome.due_after_days:g} days", f"{late:,}"])

    titles = ("Reported", "Falls due after", "Due, and not reported")
    rows = map(row, outcomes, [0, *counts.bits.values()])
    yield Table([text_column("Outcome", 3), *map(Column, titles)], list(rows))


def diagram(counts: ParticipantCounts) -> Blocks:
    """CONSORT's flow diagram. The open edition has one branch for all arms."""
    total, left = len(counts.everyone.members), counts.screened_out
    trunk = [Stage(Box(f"Randomized: {total:,}"))]
    if left:
        reasons = [f"{capitalized(reason)}: {count:,}" for reason, count in left.most_common(_MAX_REASONS)]
        if rest := left.total() - sum(count for _, count in left.most_common(_MAX_REASONS)):
            reasons.append(f"Other reasons: {rest:,}")
        leaving = Box(f"Not randomized: {left.total():,}", reasons)
        trunk.insert(0, Stage(Box(f"Screened: {total + left.total():,}"), leaving))
    caption = "From randomization to the analysis of the primary outcome. No screening was recorded."
    branches = [
        _branch(group, group.name if counts.arms else "an arm", counts.trial.outcome.grows)
        for group in counts.arms.values() or [counts.everyone]
    ]
    for batch in batches(branches, 8):
        yield FlowDiagram(
            "From screening to the analysis of the primary outcome." if left else caption, trunk, batch
        )


def _branch(group: Group, name: str, followed: bool) -> list[Box]:
    marks = _marks(group)

    def lines(*kinds: str) -> list[str]:
        return [f"{(_FLOW | _DEVIATIONS)[kind]}: {marks[kind]:,}" for kind in kinds if marks[kind]]

    what = "follow-up" if followed else "outcome"
    lost = sum("withdrawn" in member.marks and not member.has_outcome for member in group.members)
    return [
        Box(
            f"Allocated to {name}: {len(group.members):,}",
            lines("treatment_received", "ineligible", "duplicate"),
        ),
        Box(
            f"No {what} reported: {marks['waiting']:,}",
            [f"Withdrawn: {lost:,}", f"Still awaited, or lost: {marks['waiting'] - lost:,}"]
            * bool(marks["waiting"]),
        ),
        Box(
            f"In the analysis: {marks['outcome']:,}",
            [f"Of whom withdrawn: {marks['withdrawn'] - lost:,}"] * (marks["withdrawn"] > lost),
        ),
    ]


def _delay_row(label: str, seconds: Sequence[float], total: int) -> Row:
    if not seconds:
        return Row([label, "0", ABSENT, ABSENT, ABSENT])
    marks = np.median(seconds), np.quantile(seconds, 0.9, method="inverted_cdf"), max(seconds)
    return Row([label, portion(len(seconds), total), *(duration(max(float(mark), 0)) for mark in marks)])


def flow(counts: ParticipantCounts) -> Blocks:
    yield from diagram(counts)
    for groups in batches(counts.groups, _MAX_COLUMNS):
        marked = [(_marks(group), len(group.members)) for group in groups]
        rows = [
            Row(["Randomized", *(f"{total:,}" for _, total in marked)]),
            *_flow_rows(_FLOW, marked),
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
        if kind in _ALWAYS or any(marks[kind] for marks, _ in marked)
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
