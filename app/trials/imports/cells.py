"""Cells, and finding the header among rows of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from app.common.errors import InvalidInput, listed, quoted
from app.common.model import plain
from app.common.text import fold

HEADER_ROWS = 100


@dataclass(frozen=True)
class Unreadable:
    """A cell that is neither text nor a number."""

    shown: str
    cause: str


Cell = str | float | Unreadable
Row = tuple[int, Sequence[Cell]]  # with the number that a spreadsheet shows beside it


class FollowUpCells(NamedTuple):
    time: Cell
    event: Cell


OutcomeCells = Cell | FollowUpCells  # empty text if the row gives nothing
Pair = tuple[Cell, OutcomeCells]  # a participant and an outcome
# For the ids, the values and any events: the headings that the column may have, the preferred first.
Headings = Sequence[Sequence[str]]
UNDECODED = "\ufffd"  # stands for a byte that is no character in the file's encoding


def value_cell(cells: OutcomeCells) -> Cell:
    """Of a follow-up, its time."""
    return cells.time if isinstance(cells, FollowUpCells) else cells


def text_of(cell: OutcomeCells) -> str:
    if isinstance(cell, FollowUpCells):
        return ", ".join(text_of(part).strip() for part in cell)
    if isinstance(cell, str):
        return cell
    return cell.shown if isinstance(cell, Unreadable) else plain(cell)


def row_field(number: int) -> str:
    return f"row {number}"


@dataclass(frozen=True)
class Header:
    number: int
    names: list[str]
    participant: int
    outcome: int
    event: int | None = None

    @property
    def last_value(self) -> int:
        return max(self.outcome, self.event or 0)

    @property
    def last(self) -> int:
        """The position of the last column that is read."""
        return max(self.participant, self.last_value)

    def pair(self, cells: Sequence[Cell]) -> Pair:
        participant, outcome = _at(cells, self.participant), _at(cells, self.outcome)
        if self.event is None:
            return participant, outcome
        both = FollowUpCells(outcome, _at(cells, self.event))
        return participant, both if any(text_of(cell).strip() for cell in both) else ""


def _at(cells: Sequence[Cell], position: int) -> Cell:
    return cells[position] if position < len(cells) else ""


class HeaderSearch:
    """Looks for the row with all the headings, and keeps the closest miss to explain a failure."""

    def __init__(self, columns: Headings) -> None:
        self.columns = columns
        self._closest: list[str] = []
        self._closeness = (0, 0)

    def find(self, rows: Iterator[Row]) -> Header | None:
        """Leaves `rows` just below the header."""
        for number, cells in islice(rows, HEADER_ROWS):
            names = [fold(text_of(cell)) for cell in cells]
            found = self._among(names)
            if len(found) == len(self.columns):
                _require_once(number, names, found)
                return Header(number, names, *(names.index(fold(heading)) for heading in found))
            if (closeness := (len(found), len(names) - names.count(""))) > self._closeness:
                self._closeness, self._closest = closeness, [text_of(cell) for cell in cells if cell != ""]
        return None

    def _among(self, names: list[str]) -> list[str]:
        present = ([heading for heading in column if fold(heading) in names] for column in self.columns)
        return [headings[0] for headings in present if headings]

    def failure(self) -> InvalidInput:
        if not self._closest:
            return InvalidInput("file", "is empty; send a CSV file or an xlsx workbook")
        *ahead, last = (quoted(column[-1]) for column in self.columns)
        how_many, advice = "both", "Name your columns with `participant_column` and `outcome_column`"
        if len(ahead) > 1:
            how_many = "the three"
            advice = "Name your columns with `participant_column`, `outcome_column` and `event_column`"
        if any(UNDECODED in name for name in self._closest):
            advice += ", or the file's `encoding` if the headings look garbled"
        return InvalidInput(
            "file",
            f"none of its first {HEADER_ROWS} rows has {how_many} headings {', '.join(ahead)} and {last}; "
            f"the closest has {listed(self._closest)}. {advice}",
        )


def _require_once(number: int, names: list[str], headings: list[str]) -> None:
    for heading in headings:
        if names.count(fold(heading)) > 1:
            raise InvalidInput(row_field(number), f"several columns are headed {quoted(heading)}; keep one")
