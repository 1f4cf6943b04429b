"""The results in a terminal. Users' names are never read as markup."""

from collections.abc import Iterable, Iterator

from numpy import format_float_positional
from rich import box
from rich.console import Console
from rich.table import Table

from app.protocol.trial import Trial
from app.reports.simulation import words
from app.reports.simulation.designs import Designs, names_of
from app.reports.simulation.tables import (
    DECISIONS_NOTE,
    Cell,
    Listing,
    calibration_tables,
    decision_tables,
    figure_table,
    selection_note,
    shown_strata,
    stratum_columns,
    stratum_table,
)
from app.simulation.calibration import CalibrationResult

_UNBOUNDED = 1000


def _table(labels: list[str], figures: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for label in labels:
        table.add_column(label, overflow="fold", max_width=44)
    for figure in figures:
        table.add_column(figure, justify="right", overflow="fold")
    return table


def _side_by_side(cell: Cell) -> str:
    return "\n".join(filter(None, [cell.estimate, cell.theory and f"theory {cell.theory}"]))


def _figures(designs: Designs, names: list[str]) -> Table:
    alone = len(designs) == 1
    table = _table([""], ["Mean ± error", "SD", "Theory"] if alone else names)
    for group, rows in figure_table(designs).items():
        table.add_row(group, style="bold")
        for label, cells in rows.items():
            texts = [cells[0].estimate, cells[0].sd, cells[0].theory] if alone else map(_side_by_side, cells)
            table.add_row(f"  {label}", *texts)
    return table


def _strata(designs: Designs, names: list[str], shown: list[int]) -> Table:
    table = _table(["By stratum"], stratum_columns(designs[0][0]))
    for stratum, rows in stratum_table(designs, names, shown):
        table.add_row(stratum, style="bold")
        for row in rows:
            label = f"  {row.arm}, {row.design}" if len(designs) > 1 else f"  {row.arm}"
            table.add_row(label, *row.texts(designs[0][0]))
    return table


def _listed(listing: Listing) -> Table:
    table = _table([listing.label], listing.columns)
    for row in listing.rows:
        table.add_row(*row)
    return table


def _parts(designs: Designs) -> Iterator[str | Table]:
    names, shown = names_of([trial for trial, _ in designs]), shown_strata(designs)
    yield "; ".join(f"{trial.id}: {trial.design.method}" for trial, _ in designs)
    yield words.heading(*designs[0])
    yield _figures(designs, names)
    if listings := list(decision_tables(designs, names)):
        for listing in listings:
            yield listing.title
            yield _listed(listing)
        yield DECISIONS_NOTE
    yield _strata(designs, names, shown)
    yield selection_note(designs[0][0], shown)
    yield "± is one Monte Carlo standard error. Theory is the limit as the trial grows."
    for name, (_, result) in zip(names, designs, strict=True):
        yield from (f"{name}: {note}" for note in words.theory_notes(result))


def _calibration_parts(trial: Trial, result: CalibrationResult) -> Iterator[str | Table]:
    yield f"{trial.id}: {trial.design.method}"
    yield f"{result.replications:,} simulated trials at each null rate, seed {result.seed}\n"
    for listing in calibration_tables(trial, result):
        yield listing.title
        yield _listed(listing)
    yield "± is one Monte Carlo standard error."
    yield from result.notes
    yield (
        '\nA trial\'s reports say "calibrated" only if a statistician runs the calibration in the service and '
        "applies it to the draft: see Simulations in the console. A level that is typed in gives the same "
        "boundaries, and is shown as typed."
    )
    yield f"\nFor an error rate of at most {result.alpha:g}, put this under monitoring:"
    yield f"  nominal_alpha: {format_float_positional(result.nominal_alpha)}"  # YAML may read 1e-05 as text


def print_results(designs: Designs) -> None:
    _print(_parts(designs))


def print_calibration(trial: Trial, result: CalibrationResult) -> None:
    _print(_calibration_parts(trial, result))


def _print(parts: Iterable[str | Table]) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _UNBOUNDED
    for part in filter(None, parts):
        console.print(part)
