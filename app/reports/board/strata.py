"""The closed edition by stratum: which strata are shown, allocation over time, and the counts and urns."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.common.arrays import Flags, Ints
from app.protocol.trial import Trial
from app.reports.board.counts import ParticipantCounts
from app.reports.board.document import Blocks, Chart, Column, Row, Table, note, text_column
from app.reports.board.findings import notable, place
from app.reports.board.forest import effect_sizes
from app.reports.board.words import fixed, portion, response
from app.reports.charts import Panel, Scale, Series
from app.reports.sources import ClosedSource
from app.spec.trial import TrialSpec
from app.trials.results import StratumState

_MAX_CELLS = 100  # arms × strata
_MAX_STRATA = 24
_MAX_PANELS = 12


def _chosen(source: ClosedSource) -> list[int]:
    """Every stratum with a crossed boundary, and the largest of the rest while there is room."""
    state, room = source.state, min(_MAX_STRATA, _MAX_CELLS // len(source.trial.arms))
    comparisons = source.looks[-1].comparisons if source.number and not source.mask else []
    marked = [found.stratum for found in comparisons if found.stratum and notable(found)]
    kept = {at for at, found in enumerate(state) if found.stratum in marked}
    ranked = sorted(
        range(len(state)), key=lambda at: (at not in kept, -sum(a.assigned for a in state[at].arms))
    )
    return sorted(ranked[: max(room, len(kept))])


def _left_out(source: ClosedSource, shown: list[int]) -> Blocks:
    if len(shown) < len(source.state):
        yield note(
            f"Shown: {len(shown):,} of the {len(source.state):,} strata, the largest and any with a crossed "
            "boundary. The trial's statistics have them all."
        )


def forest(source: ClosedSource) -> Blocks:
    shown = _chosen(source)
    primary, masked = source.outcomes[0], source.mask is not None
    statistics = source.looks[-1].statistics if source.number and not masked else primary.statistics
    assert statistics is not None
    yield from effect_sizes(primary.spec, statistics, shown, masked=masked)
    yield from _left_out(source, shown)


def allocation(source: ClosedSource, counts: ParticipantCounts) -> Blocks:
    trial, members = source.trial, counts.everyone.members
    position = {name: at for at, name in enumerate(trial.arm_names)}
    arms = np.array([position[member.arm or ""] for member in members], dtype=np.intp)
    steps = np.unique(np.linspace(1, len(members), 60).round().astype(np.intp))

    def chart(caption: str, parts: list[tuple[str, Flags]]) -> Chart:
        panels = [Panel(title, _shares(trial, arms, within, steps)) for title, within in parts]
        x, y = Scale("Participants in the trial", low=0, whole=True), Scale("Share so far", True, -0.03, 1.03)
        return Chart(caption, panels, x, y, steps.tolist())

    yield chart(
        "Each line is an arm's share of everyone randomized up to that point. Early swings are chance. A design "
        "that adapts to outcomes then leans towards the arm that is doing better, which is not itself a finding.",
        [("", np.ones(len(members), dtype=bool))],
    )
    if len(source.state) > _MAX_PANELS:
        yield note(
            f"With over {_MAX_PANELS} strata, the shares within each are given only in the next table."
        )
    elif len(source.state) > 1:
        keys = [(place(found.stratum), tuple(found.stratum.values())) for found in source.state]
        parts = [(name, np.array([member.stratum == key for member in members])) for name, key in keys]
        yield chart("The same shares within each stratum: an arm can gain in one and lose in another.", parts)


def _shares(trial: Trial, arms: Ints, within: Flags, steps: Ints) -> list[Series]:
    def upto(chosen: Flags) -> list[int]:
        running: list[int] = np.cumsum(chosen)[steps - 1].tolist()
        return running

    totals = upto(within)
    return [
        Series(
            name,
            [
                n / total if total else None
                for n, total in zip(upto(within & (arms == at)), totals, strict=True)
            ],
        )
        for at, name in enumerate(trial.arm_names)
    ]


def urns(source: ClosedSource) -> Blocks:
    shown = _chosen(source)
    yield from counts_and_urns(source.trial, source.state, shown)
    yield from _left_out(source, shown)


def balls_name(kind: str) -> str:
    return "Balls" if kind == "balls" else f"{kind.capitalize()} balls"


def counts_and_urns(trial: Trial, state: list[StratumState], shown: Sequence[int]) -> Blocks:
    kinds = list(state[0].arms[0].urn or {})
    steers = any(arm.estimate != arm.observed for found in state for arm in found.arms)
    spec = trial.method.spec
    titles = [
        "Randomized",
        *([] if spec.outcome.grows else ["With an outcome", f"Observed {spec.outcome.measure}"]),
        *(["The method's estimate"] if steers else []),
        *map(balls_name, kinds),
    ]
    rows = [row for at in shown for row in _state_rows(spec, state[at], steers)]
    yield Table([text_column("Arm", 2.6), *map(Column, titles)], rows)
    steering = " The method's estimate steers the allocation; no boundary uses it." if steers else ""
    if trial.steering_outcome:
        steering += f" The outcome here is “{spec.outcome.heading}”, on which the allocation adapts."
    closed = any(not arm.open for at in shown for arm in state[at].arms)
    warning = " Do not compare a closed arm with the others here, since they went on to get later patients."
    if key := (_urn_key(kinds) + steering + warning * closed).strip():
        yield note(key)


def _state_rows(spec: TrialSpec, state: StratumState, steers: bool) -> Iterator[Row]:
    total = sum(arm.assigned for arm in state.arms)
    if state.stratum:
        yield Row([place(state.stratum)])
    for arm in state.arms:
        yield Row(
            [
                arm.arm if arm.open else f"{arm.arm} (closed)",
                portion(arm.assigned, total),
                *([] if spec.outcome.grows else [f"{arm.outcomes:,}", response(spec, arm.observed)]),
                *([response(spec, arm.estimate)] if steers else []),
                *(fixed(balls, 1) for balls in (arm.urn or {}).values()),
            ]
        )


def _urn_key(kinds: list[str]) -> str:
    if not kinds:
        return ""
    if "white" in kinds:
        return (
            "Each arm has an urn in each stratum. Successes add white balls and failures red ones; an urn can "
            "also borrow from other strata. The whiter an arm's urn, the likelier the next patient is to get that arm."
        )
    return "The more of the urn's balls an open arm holds, the likelier the next patient is to get it."
