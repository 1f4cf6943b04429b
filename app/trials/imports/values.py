"""From a cell to an outcome, with numbers as they are written in different countries."""

import re
from collections.abc import Iterable

from app.common.csv_text import unguarded
from app.common.errors import InvalidInput, listed, quoted
from app.common.model import plain
from app.common.text import Choices, fold
from app.outcomes.base import OutcomeType, Value
from app.trials.imports.cells import Cell, FollowUpCells, OutcomeCells, Unreadable, text_of, value_cell
from app.trials.imports.table import ImportOptions, OutcomeTable

_LONGEST = 400
_EVENTS = {"yes": True, "true": True, "no": False, "false": False}
# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−\u00a0\u2009\u202f", "0123456789.,+--   ")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?", re.ASCII)


_STYLES = {"point": (".", _pattern(".", ",")), "comma": (",", _pattern(",", "."))}


def readings(text: str) -> dict[str, float]:
    """The number that text stands for with each decimal mark that fits it."""
    found = {}
    text = text.lower().translate(_PLAIN)
    for name, (mark, pattern) in _STYLES.items():
        if len(text) <= _LONGEST and (match := pattern.fullmatch(text)):
            digits = text.replace(match["gap"], "") if match["gap"] else text
            found[name] = float(digits.replace(mark, "."))
    return found


class Numbers:
    """Reads one column. Only values such as 1,234 and 1.234 depend on the rest of it."""

    def __init__(self, column: Iterable[str], declared: str | None, separator: str | None) -> None:
        self.declared = declared
        shown = {next(iter(found)) for found in map(readings, column) if len(found) == 1}
        if not shown and separator == ",":
            shown = {"point"}
        self.mark = _STYLES[shown.pop()][0] if len(shown) == 1 else None

    def read(self, text: str) -> float:
        found = readings(text)
        if text.startswith("="):
            raise InvalidInput("", f"{quoted(text)} is a formula and not its result; type the number itself")
        if not found:
            raise InvalidInput(
                "",
                f"{quoted(text)} is not a number; write digits only, with any minus sign in front, "
                "or name it in `missing` if it means no outcome",
            )
        if self.declared is None:
            return self._undeclared(text, found)
        if self.declared not in found:
            raise InvalidInput("", f"{quoted(text)} is not a number with a decimal {self.declared}")
        return found[self.declared]

    def _undeclared(self, text: str, found: dict[str, float]) -> float:
        low, high = min(found.values(), key=abs), max(found.values(), key=abs)
        # The column can show that a mark is decimal, but not that the other one groups thousands.
        if low == high or (self.mark is not None and self.mark in text):
            return low
        raise InvalidInput(
            "", f"{quoted(text)} could be {plain(low)} or {plain(high)}; set `decimal` to point or comma"
        )


def _spelling(cell: Cell) -> str:
    return unguarded(text_of(cell))


def _sure_number(text: str) -> float | None:
    numbers = set(readings(text).values())
    return numbers.pop() if len(numbers) == 1 else None


class Values:
    """Reads the outcomes of one file."""

    def __init__(self, outcome: OutcomeType, options: ImportOptions, table: OutcomeTable) -> None:
        self.outcome, self.encoding_unknown = outcome, bool(table.code_pages)
        self.choices = Choices(outcome.labels)
        self.codes = {"", *map(fold, options.missing)}
        # A program that writes -99 as -99.0 still means the code.
        self.numeric_codes = {_sure_number(code) for code in self.codes} - {None}
        for label in filter(self._is_missing, outcome.labels):
            raise InvalidInput("missing", f"{quoted(label)} is one of this trial's outcomes")
        cells = {value_cell(cell) for _, cell in table.entries}
        texts = (_spelling(cell) for cell in cells if isinstance(cell, str) and not self._is_missing(cell))
        self.numbers = Numbers(texts, options.decimal, table.separator)

    def read(self, cell: OutcomeCells) -> Value | None:
        """None for no outcome."""
        if isinstance(cell, FollowUpCells):
            return self._follow_up(*cell)
        if self._is_missing(cell):
            return None
        if isinstance(cell, Unreadable):
            raise InvalidInput("", cell.cause)
        if self.outcome.labels:
            return self._label(text_of(cell))
        number = self._number(cell)
        return None if number is None else self._checked(number)

    def _number(self, cell: Cell) -> float | None:
        if self._is_missing(cell):
            return None
        if isinstance(cell, Unreadable):
            raise InvalidInput("", cell.cause)
        number = self.numbers.read(_spelling(cell)) if isinstance(cell, str) else cell
        return None if number in self.numeric_codes else number

    def _follow_up(self, time_cell: Cell, event_cell: Cell) -> Value | None:
        """Half a follow-up is refused. Only a named code, beside no event, says that there is none."""
        time, event = self._number(time_cell), self._event(event_cell)
        if time is None and (event or (event is not None and not text_of(time_cell).strip())):
            raise InvalidInput(
                "", "says whether the event happened but has no time; fill or clear both cells"
            )
        if time is not None and event is None:
            raise InvalidInput(
                "", "has a time but does not say whether the event happened; fill or clear both cells"
            )
        return None if time is None else self._checked({"time": time, "event": event})

    def _event(self, cell: Cell) -> bool | None:
        text = _spelling(cell)
        if (number := _sure_number(text)) in (0, 1):
            return bool(number)
        if fold(text) in _EVENTS or self._is_missing(cell):
            return _EVENTS.get(fold(text))
        if isinstance(cell, Unreadable):
            raise InvalidInput("", cell.cause)
        raise InvalidInput(
            "",
            f"{quoted(text)} does not say whether the event happened; use 1 or 0, yes or no, or true or false",
        )

    def _checked(self, value: object) -> Value:
        try:
            return self.outcome.read("", value)
        except InvalidInput as error:
            raise InvalidInput("", f"{error}, or name it in `missing` if it means no outcome") from None

    def readable(self, cell: OutcomeCells) -> bool:
        try:
            self.read(cell)
        except InvalidInput:
            return False
        return True

    def _is_missing(self, cell: Cell) -> bool:
        if fold(_spelling(cell)) in self.codes:
            return True
        return bool(self.numeric_codes) and _sure_number(_spelling(cell)) in self.numeric_codes

    def _label(self, text: str) -> str:
        labels = self.choices.labels
        for spelling in (text, unguarded(text)):
            if (position := self.choices.find(spelling)) is not None:
                return labels[position]
        number = _sure_number(_spelling(text))
        equal = [label for label in labels if number is not None and _sure_number(label) == number]
        if len(equal) == 1:
            return equal[0]
        mend = "name it in `missing` if it means no outcome"
        if self.encoding_unknown and not text.isascii():
            mend = "name the file's `encoding` if it looks garbled"
        raise InvalidInput("", f"{quoted(text)} is not allowed; use one of {listed(labels)}, or {mend}")
