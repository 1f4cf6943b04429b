"""From a cell to an outcome."""

from app.common.csv_text import unguarded
from app.common.errors import InvalidInput, listed, quoted
from app.common.text import fold
from app.outcomes.types import BinaryOutcome, Outcome
from app.trials.imports.cells import Cell, Unreadable, text_of
from app.trials.imports.numbers import Numbers, readings
from app.trials.imports.options import ImportOptions
from app.trials.imports.table import Table


def labels_of(outcome: Outcome) -> list[str]:
    return outcome.choices.labels if isinstance(outcome, BinaryOutcome) else []


def _spelling(cell: Cell) -> str:
    return unguarded(text_of(cell))


def _sure_number(text: str) -> float | None:
    numbers = set(readings(text).values())
    return numbers.pop() if len(numbers) == 1 else None


class Values:
    """Reads the outcome column of one file."""

    def __init__(self, outcome: Outcome, options: ImportOptions, table: Table) -> None:
        self.outcome, self.encoding_unknown = outcome, bool(table.code_pages)
        self.codes = {"", *map(fold, options.missing)}
        # A program that writes -99 as -99.0 still means the code.
        self.numeric_codes = {_sure_number(code) for code in self.codes} - {None}
        for label in filter(self._is_missing, labels_of(outcome)):
            raise InvalidInput("missing", f"{quoted(label)} is one of this trial's outcomes")
        cells = {cell for _, cell in table.entries}
        texts = (_spelling(cell) for cell in cells if isinstance(cell, str) and not self._is_missing(cell))
        self.numbers = Numbers(texts, options.decimal, table.separator)

    def read(self, cell: Cell) -> str | float | None:
        """None for no outcome."""
        if self._is_missing(cell):
            return None
        if isinstance(cell, Unreadable):
            raise InvalidInput("", cell.cause)
        if isinstance(self.outcome, BinaryOutcome):
            return self._label(self.outcome, text_of(cell))
        number = self.numbers.read(_spelling(cell)) if isinstance(cell, str) else cell
        return None if number in self.numeric_codes else self.outcome.read("", number)

    def _is_missing(self, cell: Cell) -> bool:
        if fold(_spelling(cell)) in self.codes:
            return True
        return bool(self.numeric_codes) and _sure_number(_spelling(cell)) in self.numeric_codes

    def _label(self, outcome: BinaryOutcome, text: str) -> str:
        labels = outcome.choices.labels
        for spelling in (text, unguarded(text)):
            if (position := outcome.choices.find(spelling)) is not None:
                return labels[position]
        number = _sure_number(_spelling(text))
        equal = [label for label in labels if number is not None and _sure_number(label) == number]
        if len(equal) == 1:
            return equal[0]
        mend = "name it in `missing` if it means no outcome"
        if self.encoding_unknown and not text.isascii():
            mend = "name the file's `encoding` if it looks garbled"
        raise InvalidInput("", f"{quoted(text)} is not allowed; use one of {listed(labels)}, or {mend}")
