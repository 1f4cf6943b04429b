"""Cells, and finding the header among rows of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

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
Pair = tuple[Cell, Cell]  # a participant and an outcome
UNDECODED = "\ufffd"  # stands for a byte that is no character in the file's encoding


def text_of(cell: Cell) -> str:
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

    def pair(self, cells: Sequence[Cell]) -> Pair:
        return _at(cells, self.participant), _at(cells, self.outcome)


def _at(cells: Sequence[Cell], position: int) -> Cell:
    return cells[position] if position < len(cells) else ""


class HeaderSearch:
    """Looks for the row with both headings, and keeps the closest miss to explain a failure."""

    def __init__(self, columns: tuple[str, str]) -> None:
        self.columns = columns
        self._closest: list[str] = []
        self._closeness = (0, 0)

    def find(self, rows: Iterator[Row]) -> Header | None:
        """Leaves `rows` just below the header."""
        wanted = [fold(column) for column in self.columns]
        for number, cells in islice(rows, HEADER_ROWS):
            names = [fold(text_of(cell)) for cell in cells]
            found = sum(name in names for name in wanted)
            if found == len(wanted):
                self._require_once(number, names)
                return Header(number, names, *map(names.index, wanted))
            if (closeness := (found, len(names) - names.count(""))) > self._closeness:
                self._closeness, self._closest = closeness, [text_of(cell) for cell in cells if cell != ""]
        return None

    def _require_once(self, number: int, names: list[str]) -> None:
        for column in self.columns:
            if names.count(fold(column)) > 1:
                raise InvalidInput(
                    row_field(number), f"several columns are headed {quoted(column)}; keep one"
                )

    def failure(self) -> InvalidInput:
        if not self._closest:
            return InvalidInput("file", "is empty; send a CSV file or an xlsx workbook")
        advice = "Name your columns with `participant_column` and `outcome_column`"
        if any(UNDECODED in name for name in self._closest):
            advice += ", or the file's `encoding` if the headings look garbled"
        return InvalidInput(
            "file",
            f"none of its first {HEADER_ROWS} rows has both headings {' and '.join(map(quoted, self.columns))}; "
            f"the closest has {listed(self._closest)}. {advice}",
        )
