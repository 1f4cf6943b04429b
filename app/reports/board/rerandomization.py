"""The re-randomization test, as a second opinion on the boundaries."""

from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Column, Paragraph, Row, Table, note, text_column
from app.reports.board.findings import place
from app.reports.board.words import figure
from app.reports.sources import ClosedSource
from app.simulation.rerandomization import RerandomizationResult


def rerandomization(source: ClosedSource) -> Blocks:
    result = source.rerandomization
    if result is None:
        yield Paragraph("The re-randomization test had not been run for this look when this report was made.")
    else:
        yield from p_values(source.trial, result)


def p_values(trial: Trial, result: RerandomizationResult) -> Blocks:
    yield note(
        f"The same patients, with the same outcomes, were assigned afresh {result.repeats:,} times by the trial's "
        "own method. The p-value is how often chance alone gave a result as extreme as the real one. The adjusted "
        "p-value allows for the number of comparisons. Neither allows for repeated looks, so they do not replace "
        "the boundaries."
        + " They test for a difference, not for non-inferiority."
        * bool(trial.monitoring and trial.monitoring.margin)
    )
    columns = [
        text_column("Where"),
        text_column("Arm, against the control"),
        Column("p-value"),
        Column("Adjusted"),
    ]
    cells = ([place(c.stratum), c.arm, figure(c.p, 2), figure(c.adjusted_p, 2)] for c in result.comparisons)
    yield Table(columns, list(map(Row, cells)))
    yield from map(note, result.notes)
