"""From the bytes of a CSV file to its rows, whatever its encoding and whatever separates its cells."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from app.common.errors import InvalidInput, TooLarge, quoted
from app.trials.imports.cells import Header, HeaderSearch, Row, Unreadable, row_field

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_CODE_PAGES = [*_WINDOWS, "mac-roman", "cp850"]
_FAMILIES = ("utf-", "cp", "iso8859", "mac-", "koi8", "shift_jis", "euc_", "gb", "big5", "ascii", "tis-")
_SEPARATORS = ",;\t|"
_LONGEST_LINE = 1_000_000
_DECLARED = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*+(?:\r{0,2}\n|\r)|[^\r\n]+")
_DIGITS = re.compile(r"[-+]?[0-9]+")
_SHIFTED = Unreadable(
    "…",
    'has more cells than the header; put quotes around a value that holds the separator, such as "1,5"',
)


def known_encoding(name: str) -> str:
    """Python also has codecs that are not character sets, such as zlib."""
    with suppress(LookupError):
        if (codec := codecs.lookup(name).name).startswith(_FAMILIES) and codec != "utf-7":
            return codec
    raise ValueError(f"{quoted(name)} is not a known encoding; use a name such as utf-8 or windows-1252")


def decode(content: bytes, declared: str | None, words: Sequence[str]) -> tuple[str, list[str]]:
    """The text and, if the file does not say, the code pages that it may be in. The first was used."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding := marked or declared or _unmarked_utf16(content):
        return _strictly(content, encoding), []
    with suppress(UnicodeDecodeError):
        return content.decode(), []
    pages = _likely_pages(content, words)
    return content.decode(pages[0]), pages


def respellings(text: str, pages: Sequence[str]) -> set[str]:
    """What the same bytes say in each code page."""
    spellings = {text}
    if not text.isascii():
        for page in pages[1:]:
            with suppress(UnicodeError):
                spellings.add(text.encode(pages[0]).decode(page))
    return spellings


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) * 10 <= len(content[:2000]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _strictly(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InvalidInput(
            "file",
            f"is not valid {encoding} text in line {line:,}; save it again as CSV UTF-8, or name its `encoding`",
        ) from None


def _likely_pages(content: bytes, words: Sequence[str]) -> list[str]:
    """Those in which the file holds the most of the words that it is expected to hold."""
    foreign = [word for word in words if not word.isascii()]
    scores = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            content.decode(page)
            scores[page] = sum(_holds(content, word, page) for word in foreign)
    return [page for page, score in scores.items() if score == max(scores.values())]


def _holds(content: bytes, word: str, page: str) -> bool:
    try:
        return any(
            form.encode(page) in content for form in {word, word.lower(), word.upper(), word.capitalize()}
        )
    except UnicodeEncodeError:
        return False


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
