"""Rows of a CSV file, whatever separates its cells."""

import csv
import re
from collections.abc import Iterator
from itertools import pairwise

from app.common.errors import InvalidInput, TooLarge
from app.trials.imports.cells import Header, HeaderSearch, Row, Unreadable, row_field

_SEPARATORS = ",;\t|"
_LONGEST_LINE = 1_000_000
_DECLARED = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*+(?:\r{0,2}\n|\r)|[^\r\n]+")
_DIGITS = re.compile(r"[-+]?[0-9]+")
_SHIFTED = Unreadable(
    "…",
    'has more cells than the header; put quotes around a value that holds the separator, such as "1,5"',
)


class _Malformed(InvalidInput):
    pass


def read_delimited(text: str, search: HeaderSearch) -> tuple[Header, Iterator[Row], str]:
    """The header, the rows below it, and the separator: the one that reveals the header."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\x00" in text:
        raise InvalidInput(
            "file", "holds a NUL, so it is neither text nor an xlsx workbook; save it as CSV UTF-8 or as xlsx"
        )
    # A spreadsheet hides this line, so it gets no row number.
    declared = _DECLARED.match(text)
    failures = []
    for separator in declared[1] if declared else _SEPARATORS:
        rows = _rows(text, declared.end() if declared else 0, separator)
        try:
            if header := search.find(rows):
                return header, _aligned(rows, header, separator), separator
        except _Malformed as failure:
            failures.append(failure)
    raise failures[0] if len(failures) == (1 if declared else len(_SEPARATORS)) else search.failure()


def _lines(text: str, start: int) -> Iterator[str]:
    for line in _LINE.finditer(text, start):
        if line.end() - line.start() > _LONGEST_LINE:
            raise TooLarge(f"A line of the file is over the limit of {_LONGEST_LINE:,} characters.")
        yield line[0]


def _rows(text: str, start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    # Strict, because a stray quote would otherwise swallow the rows below it.
    reader = csv.reader(
        _lines(text, start), delimiter=separator, skipinitialspace=separator != " ", strict=True
    )
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            if any(cells):
                yield number, cells
    except csv.Error:
        raise _Malformed(
            row_field(number + 1),
            "has a quotation mark that does not close at the end of its cell, "
            f"or a cell of over {csv.field_size_limit():,} characters",
        ) from None


def _aligned(rows: Iterator[tuple[int, list[str]]], header: Header, separator: str) -> Iterator[Row]:
    """Marks rows whose cells may have slipped: `7,1,5` under two headings is not an outcome of 1."""
    width = len(header.names)
    named = max(position for position, name in enumerate(header.names, 1) if name)
    for number, cells in rows:
        spilled = len(cells) > named and any(map(str.strip, cells[named if separator == "," else width :]))
        if spilled or (separator == "," and len(cells) > width and _splits_number(cells, header)):
            yield number, [_SHIFTED] * width
        else:
            yield number, cells


def _splits_number(cells: list[str], header: Header) -> bool:
    """Whether a decimal comma at or before the outcome could be what made the row too long."""
    pairs = enumerate(pairwise(cells[: header.outcome + 2]))
    return any(
        position != header.participant and all(map(_DIGITS.fullmatch, pair)) for position, pair in pairs
    )
