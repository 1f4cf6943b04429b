"""The two columns of a file, read without the database."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from app.common.errors import InvalidInput, TooLarge
from app.common.text import fold
from app.trials.imports.cells import Cell, Header, HeaderSearch, Row, text_of
from app.trials.imports.decoding import decode
from app.trials.imports.delimited import read_delimited
from app.trials.imports.options import MAX_BYTES, ImportOptions
from app.trials.imports.workbook import read_workbook

MAX_ENTRIES = 100_000
_MAX_REPEATS = 100_000  # whose row numbers are kept, for error messages
MAX_BAD_ROWS = 1000
_ARCHIVE = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
Entries = dict[tuple[Cell, Cell], list[int]]


@dataclass(frozen=True)
class Table:
    entries: Entries  # each different (participant, outcome) in the file's order, with the rows that say it
    separator: str | None = None
    code_pages: list[str] = field(default_factory=list)  # those that it may be in, if it does not say


def read_table(content: bytes, options: ImportOptions, labels: Sequence[str] = ()) -> Table:
    """`labels` are outcomes that the file may hold; they help to tell its code page."""
    if len(content) > MAX_BYTES:
        raise TooLarge(f"The file is over the limit of {MAX_BYTES // 1_000_000} MB.")
    if content.startswith(_OLD_OFFICE):
        raise InvalidInput(
            "file", "is an old xls workbook or has a password; save it as plain xlsx or CSV UTF-8"
        )
    search = HeaderSearch(options.columns)
    if content.startswith(_ARCHIVE):
        return Table(_entries(*read_workbook(content, search, options.sheet)))
    text, code_pages = decode(content, options.encoding, [*options.columns, *labels, *options.missing])
    header, rows, separator = read_delimited(text, search)
    return Table(_entries(header, rows), separator, code_pages)


def _entries(header: Header, rows: Iterator[Row]) -> Entries:
    entries: Entries = {}
    # Files that were joined repeat their header.
    ignored = [("", ""), (header.names[header.participant], header.names[header.outcome])]
    repeats = 0
    for number, cells in rows:
        pair = _at(cells, header.participant), _at(cells, header.outcome)
        if numbers := entries.get(pair):
            if len(numbers) < MAX_BAD_ROWS and repeats < _MAX_REPEATS:
                numbers.append(number)
                repeats += 1
        elif (fold(text_of(pair[0])), fold(text_of(pair[1]))) not in ignored:
            entries[pair] = [number]
            if len(entries) > MAX_ENTRIES:
                raise TooLarge(
                    f"The file is over the limit of {MAX_ENTRIES:,} different rows. Send it in parts."
                )
    return entries


def _at(cells: Sequence[Cell], position: int) -> Cell:
    return cells[position] if position < len(cells) else ""
