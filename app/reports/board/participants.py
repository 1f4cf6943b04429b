"""Participant flow and baseline: pooled in the open edition, and by arm as well in the closed one."""

from collections import Counter
from collections.abc import Iterator, Sequence

from app.reports.board.counts import Census, Group, Spread
from app.reports.board.document import Blocks, Column, Row, Table, note, text_column
from app.reports.board.words import ABSENT, batches, counted, figure, portion
from app.spec.covariates import Covariate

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


def flow(census: Census) -> Blocks:
    for groups in batches(census.groups, _MAX_COLUMNS):
        counts = [(_marks(group), len(group.members)) for group in groups]
        rows = [
            Row(["Randomized", *(f"{total:,}" for _, total in counts)]),
            *_flow_rows(_FLOW, counts),
            Row(["Protocol deviations"]),
            *_flow_rows(_DEVIATIONS, counts),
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


def _flow_rows(labels: dict[str, str], counts: list[tuple[Counter[str], int]]) -> list[Row]:
    return [
        Row([label, *(portion(marks[kind], total) for marks, total in counts)])
        for kind, label in labels.items()
    ]


def _columns(groups: Sequence[Group]) -> list[Column]:
    return [text_column("", 1.9), *(Column(group.name) for group in groups)]


def baseline(census: Census) -> Blocks:
    covariates = census.trial.covariates
    if not covariates:
        yield note("This trial records no baseline covariates.")
        return
    most_levels = 12 if len(covariates) <= 10 else 4
    shown = [(covariate, _levels(census, covariate, most_levels)) for covariate in covariates]
    for groups in batches(census.groups, _MAX_COLUMNS):
        rows = [row for covariate, levels in shown for row in _covariate_rows(covariate, levels, groups)]
        yield Table(
            _columns(groups), [Row(["Participants", *(f"{len(g.members):,}" for g in groups)]), *rows]
        )
    yield note("Values are those given at randomization, before any correction.")


def _levels(census: Census, covariate: Covariate, most: int) -> list[str]:
    """All of them, or the commonest, in their declared order."""
    if len(covariate.labels) <= most:
        return covariate.labels
    commonest = dict(census.everyone.levels[covariate.name].most_common(most - 1))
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
