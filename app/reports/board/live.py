"""The trial as it stands now, in the closed report's tables and charts."""

from collections.abc import Callable, Iterator, Sequence
from math import isnan

import numpy as np

from app.common.arrays import Floats
from app.protocol.trial import Trial
from app.reports.board import evidence, outcomes
from app.reports.board.document import (
    Blocks,
    Chart,
    Column,
    Paragraph,
    Row,
    Section,
    Table,
    note,
    text_column,
)
from app.reports.board.findings import place
from app.reports.board.forest import effect_sizes
from app.reports.board.strata import balls_name, counts_and_urns
from app.reports.board.words import percent
from app.reports.charts import Panel, Scale, Series
from app.reports.oversight import LiveState
from app.trials.closures import enrolling

# Draws from a way to cut one panel's values out of an array (arms, places).
Drawing = Callable[[Callable[[Floats], list[float | None]]], list[Series]]


def strata_per_page(trial: Trial) -> int:
    return min(12, 60 // len(trial.arms))


def live_sections(live: LiveState, shown: Sequence[int]) -> list[Section]:
    """For the strata at these positions."""
    has_urns = live.strata[0].arms[0].urn is not None
    counts = [
        *(_urns(live, shown) if has_urns else []),
        *counts_and_urns(live.history.trial, live.strata, shown),
    ]
    safety = list(outcomes.safety_signals(live.outcomes))
    return [
        *([Section("Safety", safety)] if safety else []),
        Section("Allocation", list(_allocation(live, shown))),
        Section("Urns and counts" if has_urns else "Counts", counts),
        *map(outcomes.primary_section, live.outcomes[:1]),
        Section("Statistics now", list(_statistics(live, shown))),
        *outcomes.secondary_sections(live.outcomes),
        Section("Looks against their boundaries", list(_boundaries(live))),
    ]


def _values(numbers: Floats) -> list[float | None]:
    return [None if isnan(number) else number for number in numbers.tolist()]


def _dots(trial: Trial, places: list[str], draw: Drawing) -> tuple[list[Panel], list[str]]:
    """A panel for each arm and a row for each place; with one place, a row for each arm."""
    if len(places) == 1:
        return [Panel("", draw(lambda cells: _values(cells[:, 0])))], trial.arm_names

    def panel(arm: int) -> Panel:
        return Panel(trial.arm_names[arm], draw(lambda cells: _values(cells[arm])))

    return list(map(panel, range(len(trial.arms)))), places


def _urns(live: LiveState, shown: Sequence[int]) -> Blocks:
    urns = live.allocator.method.urns(live.allocator.state) or {}
    panels, rows = _dots(
        live.history.trial,
        [place(live.strata[at].stratum) for at in shown],
        lambda cut: [Series(balls_name(kind), cut(balls[:, list(shown), 0])) for kind, balls in urns.items()],
    )
    low = min(0, *(float(balls.min()) for balls in urns.values()))
    yield Chart("The balls that each arm holds now.", panels, Scale("Balls", low=low), rows=rows)


def _aim(live: LiveState) -> tuple[Floats, str, str]:
    """What the shares are held against, (arms, strata); its name; and what it means."""
    method, state = live.allocator.method, live.allocator.state
    targets = method.targets(state)
    if targets is None:
        meaning = (
            "This design has no target share for a stratum: it follows the outcomes, or each patient's own "
            "covariates. The mark shows the allocation ratio instead, so the gap is how far it has adapted."
        )
        return method.planned_shares(state)[..., 0], "Allocation ratio", meaning
    if not method.uses_outcomes:
        return targets[..., 0], "Target", "The target is the allocation ratio."
    meaning = (
        "The target is the design's own, from the outcomes so far, before any burn-in or probability floor."
    )
    return targets[..., 0], "Current target", meaning


def _allocation(live: LiveState, shown: Sequence[int]) -> Blocks:
    trial, state = live.history.trial, live.allocator.state
    aims, name, meaning = _aim(live)
    open_cells = trial.cells(None, None) if state.open is None else state.open
    active = open_cells[..., 0] & enrolling(open_cells)
    counts = state.tally.assigned[..., 0] * active
    places, columns = [place(live.strata[at].stratum) for at in shown], list(shown)
    parts = [(counts[:, columns], aims[:, columns], active[:, columns])]
    if len(live.strata) > 1:
        places.insert(0, "All strata")
        overall = (aims * counts.sum(0)).sum(1) / (counts.sum() or np.nan)
        parts.insert(0, (counts.sum(1)[:, None], overall[:, None], np.asarray(active.any(1))[:, None]))
    counts, aims, active = map(np.hstack, zip(*parts, strict=True))
    shares = np.where(active, counts / np.where(counts.any(0), counts.sum(0), np.nan), np.nan)
    aims = np.where(active, aims, np.nan)
    panels, rows = _dots(
        trial, places, lambda cut: [Series("Share so far", cut(shares), reference=cut(aims))]
    )
    closed = "" if state.open is None else " Closed arms and stopped strata are left out."
    caption = f"Each dot is an arm's share of the participants. {meaning}{closed}"
    yield Chart(caption, panels, Scale("Share of participants", True, 0, 1), rows=rows, reference=name)
    yield _shares_table(trial, places, shares, aims, name)


def _shares_table(trial: Trial, places: list[str], shares: Floats, aims: Floats, name: str) -> Table:
    def cells(at: int) -> Iterator[str]:
        for share, aim in zip(_values(shares[:, at]), _values(aims[:, at]), strict=True):
            yield percent(share, 1) + ("" if aim is None else f" ({percent(aim, 1)})")

    columns = [text_column(f"Share so far ({name.lower()})"), *map(Column, trial.arm_names)]
    return Table(columns, [Row([where, *cells(at)]) for at, where in enumerate(places)])


def _statistics(live: LiveState, shown: Sequence[int]) -> Blocks:
    trial = live.history.trial
    yield note(
        f"Each arm against “{trial.arm_names[0]}”, the control, by the trial's analysis. A patient counts only if "
        "both arms could have been drawn for them."
    )
    yield from effect_sizes(trial, live.statistics, shown, tests=True)


def _boundaries(live: LiveState) -> Blocks:
    history = live.history
    if history.trial.monitoring is None:
        yield Paragraph("This trial has no monitoring plan, so it has no boundaries.")
    elif not history.looks:
        yield Paragraph("No look has been taken yet. The first will show here against its boundaries.")
    else:
        yield Paragraph(f"At look {len(history.looks)}", "heading")
        yield from evidence.comparisons(history)
        yield from evidence.across_looks(history)
