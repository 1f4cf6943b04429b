"""What stands beside a look's main result: per protocol, the extremes for missing outcomes, and losses by arm."""

from collections.abc import Iterator

from app.analysis.monitoring.results import LookComparison, Losses, Sensitivity
from app.analysis.results import ComparisonAnalysis
from app.reports.board.document import Blocks, Column, Row, Section, Table, note, text_column
from app.reports.board.effects import EffectScale, favoured, reasons
from app.reports.board.findings import Looked, name_of, notable
from app.reports.board.words import p_value

_MAX_SHOWN = 12

Entry = tuple[LookComparison, Sensitivity]


def sections(source: Looked) -> list[Section]:
    """None where everyone has an outcome and kept to the protocol."""
    entries = [
        (found, found.sensitivity)
        for found in source.looks[-1].comparisons
        if found.sensitivity and (len(_results(found, found.sensitivity)) > 1 or _losses(found.sensitivity))
    ]
    return [Section("Missing outcomes and deviations", list(_blocks(source, entries)))] if entries else []


def _results(found: LookComparison, beside: Sensitivity) -> dict[str, ComparisonAnalysis]:
    """The main result, and those that differ from it."""
    assert found.analysis is not None
    others = {
        "Per protocol": beside.per_protocol,
        "Best case": beside.best_case,
        "Worst case": beside.worst_case,
    }
    differing = {name: one for name, one in others.items() if one.patients != found.analysis.patients}
    return {"Main result": found.analysis} | differing


def _losses(beside: Sensitivity) -> dict[str, Losses]:
    kinds = {"No outcome, due or lost": beside.missing, "Withdrawn": beside.withdrawn}
    return {name: one for name, one in kinds.items() if one.patients.arm or one.patients.control}


def _blocks(source: Looked, entries: list[Entry]) -> Blocks:
    def pressing(entry: Entry) -> bool:
        return notable(entry[0]) or bool(entry[0].cautions)

    shown = entries if len(entries) <= _MAX_SHOWN else list(filter(pressing, entries))
    yield from _results_table(source, shown)
    yield from _losses_table(shown)
    if len(shown) < len(entries):
        yield note(
            f"Shown: the comparisons with a crossing or a caution, {len(shown):,} of the {len(entries):,} that have "
            "missing outcomes or deviations. The stored look has them all."
        )


def _results_table(source: Looked, entries: list[Entry]) -> Blocks:
    scale = EffectScale.of_analysis(source.trial)
    groups = {name_of(entry[0]): found for entry in entries if len(found := _results(*entry)) > 1}
    if not groups:
        return

    def rows() -> Iterator[Row]:
        for name, results in groups.items():
            yield Row([f"{name}, against the control"])
            yield from (Row([kind, *scale.cells(one), favoured(one)]) for kind, one in results.items())

    yield Table(
        [text_column("Analysis", 2.2), *scale.columns(), text_column("Better so far", 1.4)], list(rows())
    )
    kinds, (worst, best) = {kind for results in groups.values() for kind in results}, entries[0][1].assumed
    if "Per protocol" in kinds:
        yield note(
            "Per protocol leaves out those who were withdrawn, ineligible, enrolled twice or not given their arm. "
            "The groups that remain are no longer as randomized."
        )
    if "Best case" in kinds:
        yield note(
            f"The best case counts every missing outcome as “{best}” on the arm and “{worst}” on the control. The "
            "worst case does the reverse. They are extremes, and lie far apart while many outcomes are still due."
        )
    yield from reasons(
        [
            (f"{name}, {kind.lower()}", one)
            for name, results in groups.items()
            for kind, one in results.items()
        ]
    )


def _losses_table(entries: list[Entry]) -> Blocks:
    def rows() -> Iterator[Row]:
        for found, beside in entries:
            if losses := _losses(beside):
                yield Row([f"{name_of(found)}, against the control"])
            for kind, one in losses.items():
                counts = (
                    f"{getattr(one.patients, on):,} of {getattr(one.randomized, on):,}"
                    for on in ("arm", "control")
                )
                yield Row([kind, *counts, p_value(one.p)], marked=one.differ)

    if found := list(rows()):
        titles = ("On the arm", "On the control", "p-value for equal losses")
        yield Table([text_column("Losses"), *map(Column, titles)], found)
