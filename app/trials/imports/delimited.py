"""From the text of a CSV file to its rows, whatever separates and quotes its cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from app.common.errors import InvalidInput, TooLarge
from app.trials.imports.cells import Header, HeaderSearch, Headings, Pair, Row, Unreadable, row_field

_SEPARATORS = ",;\t|"
_LONGEST_LINE = 1_000_000
_DECLARED = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*+(?:\r{0,2}\n|\r)|[^\r\n]+")
_DIGITS = re.compile(r"[-+]?[0-9]+")
_SHIFTED = Unreadable(
    "…",
    'has more cells than the header; put quotes around a value that holds the separator, such as "1,5"',
)
_JOINED = Unreadable(
    "…",
    "has fewer cells than the header, and quotation marks that may have joined some of them; "
    "remove the marks, or fill the row with empty cells",
)
_BREAK = re.compile(r"[\r\n]+")
_SINGLE_QUOTED = re.compile(r"'[^\r\n\"']*'[,;\t|]'")
_MAX_FOLDED_LINES = 200_000


class _Malformed(InvalidInput):
    def __init__(self, number: int, message: str) -> None:
        super().__init__(row_field(number), message)
        self.number = number


class FoldedLine(NamedTuple):
    """A line of a row that has a line break between quotes. If the quotes are stray, it is a row of its own."""

    number: int
    row: Pair  # what the whole row says
    alone: Pair  # what the line would say
    whole: bool  # whether it has a cell for every heading
    among_rows: bool  # whether each of the row's lines reaches all our columns


@dataclass
class DelimitedFile:
    header: Header
    separator: str
    folded: list[FoldedLine] = field(default_factory=list)  # filled while the rows are read

    def aligned(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[Row]:
        """Marks rows whose cells may have slipped: `7,1,5` under two headings is not an outcome of 1."""
        header, commas = self.header, self.separator == ","
        width = len(header.names)
        named = max(position for position, name in enumerate(header.names, 1) if name)
        for number, cells in rows:
            self.unfold(number, cells)
            spilled = len(cells) > named and any(map(str.strip, cells[named if commas else width :]))
            if spilled or (commas and len(cells) > width and _splits_number(cells, header)):
                yield number, [_SHIFTED] * width
            elif len(cells) < width and self._joined(cells):
                yield number, [_JOINED] * width
            else:
                yield number, cells

    def _joined(self, cells: list[str]) -> bool:
        """Whether separators between quotes, ahead of our columns, are just those that a short row lacks."""
        ahead = cells[: self.header.last]
        return len(cells) + sum(cell.count(self.separator) for cell in ahead) == len(self.header.names)

    def unfold(self, number: int, cells: Sequence[str]) -> None:
        if not _BREAK.search("".join(cells)):
            return
        lines: list[list[str]] = [[]]
        for cell in cells:
            first, *more = _BREAK.split(cell)
            lines[-1] += first.split(self.separator) if more else [first]
            lines += [line.split(self.separator) for line in more]
        header = self.header
        among_rows = min(map(len, lines)) > header.last
        self.folded += [
            FoldedLine(
                number, header.pair(cells), header.pair(line), len(line) >= len(header.names), among_rows
            )
            for line in lines
            if len(line) > max(header.participant, 1)
        ]
        if len(self.folded) > _MAX_FOLDED_LINES:
            raise TooLarge(
                f"The file has over {_MAX_FOLDED_LINES:,} lines inside its cells. Send only the two columns."
            )


def read_delimited(text: str, search: HeaderSearch) -> tuple[DelimitedFile, Iterator[Row]]:
    """The file and the rows below its header. The separator is the one that reveals the header."""
    # Some programs write a byte-order mark before every cell, and files that were joined keep theirs.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if (position := text.find("\x00")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InvalidInput(
            "file",
            f"holds a NUL character in line {line:,}, so it is damaged or is not text; "
            "open it in a spreadsheet, check it, and save it as CSV UTF-8 or as xlsx",
        )
    quote = "'" if _SINGLE_QUOTED.match(text) else '"'
    if f"\\{quote}" in text:
        text = min(_escapings(text, quote), key=lambda one: _irregularity(one, quote, search.columns))
    return _read(text, quote, search)


def _escapings(text: str, quote: str) -> Iterator[str]:
    """A backslash before a quote is plain text, or escapes it. If it does, it may escape a backslash too."""
    yield text
    pair, escaped = "\\\\", f"\\{quote}"
    yield pair.join(part.replace(escaped, quote * 2) for part in text.split(pair))
    if f"{pair}{quote}" in text:
        yield text.replace(escaped, quote * 2)


def _irregularity(text: str, quote: str, columns: Headings) -> tuple[int, int]:
    """Lowest for the text that gives the most regular table, or else can be read the furthest."""
    try:
        file, rows = _read(text, quote, HeaderSearch(columns))
        width = len(file.header.names)
        return 0, sum(len(cells) != width or cells[0] in (_SHIFTED, _JOINED) for _, cells in rows)
    except _Malformed as failure:
        return 1, -failure.number
    except InvalidInput:
        return 2, 0


def _read(text: str, quote: str, search: HeaderSearch) -> tuple[DelimitedFile, Iterator[Row]]:
    # A spreadsheet hides this line, so it gets no row number.
    declared = _DECLARED.match(text)
    failures = []
    for separator in declared[1] if declared else _SEPARATORS:
        rows = _rows(text, declared.end() if declared else 0, separator, quote)
        try:
            if header := search.find(rows):
                file = DelimitedFile(header, separator)
                file.unfold(header.number, header.names)
                return file, file.aligned(rows)
        except _Malformed as failure:
            failures.append(failure)
    raise failures[0] if len(failures) == (1 if declared else len(_SEPARATORS)) else search.failure()


def _lines(text: str, start: int) -> Iterator[str]:
    for line in _LINE.finditer(text, start):
        if line.end() - line.start() > _LONGEST_LINE:
            raise TooLarge(f"A line of the file is over the limit of {_LONGEST_LINE:,} characters.")
        yield line[0]


def _rows(text: str, start: int, separator: str, quote: str) -> Iterator[tuple[int, list[str]]]:
    # Strict, because a stray quote would otherwise swallow the rows below it.
    reader = csv.reader(
        _lines(text, start),
        delimiter=separator,
        quotechar=quote,
        skipinitialspace=separator != " ",
        strict=True,
    )
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            if any(cells):
                yield number, cells
    except csv.Error as error:
        cause = "has a quotation mark that does not close at the end of its cell"
        if "field limit" in str(error):
            cause += f", or a cell of over {csv.field_size_limit():,} characters"
        raise _Malformed(number + 1, f"{cause}; remove the cell's quotation marks") from None


def _splits_number(cells: list[str], header: Header) -> bool:
    """Whether a decimal comma at or before the outcome could be what made the row too long."""
    pairs = enumerate(pairwise(cells[: header.last_value + 2]))
    return any(
        position != header.participant and all(map(_DIGITS.fullmatch, pair)) for position, pair in pairs
    )
