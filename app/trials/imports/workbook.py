"""Rows of an xlsx workbook, which calamine reads after a survey of its XML.

Calamine allocates whatever a file declares, and a failed allocation ends the process. It also reads an error
cell, or a formula that was never calculated, as an empty one, and a writer's placeholder as a result.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from xml.parsers import expat

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from app.common.errors import InvalidInput, TooLarge, UrnwiseError, listed, quoted
from app.common.text import Choices
from app.trials.imports.cells import Cell, Header, HeaderSearch, Row, Unreadable

MAX_UNPACKED = 30_000_000
MAX_CELLS = 500_000
MAX_FLAWS = 100_000
_MAX_PARTS = 2000
_DEEPEST = 100
_ADDRESS = re.compile(r"([A-Za-z]{1,3})([1-9][0-9]{0,9})")
_UNCALCULATED = Unreadable("=", "holds a formula with no result; open the workbook and save it again")
_STALE = Unreadable(
    "=",
    "holds a formula whose result cannot be trusted, because the workbook asks to be recalculated; open it in "
    "Excel and save it again. If that does not help, recalculate every cell and save it as CSV UTF-8",
)
_ALL_ZERO = Unreadable(
    "=",
    "holds a formula, and every formula in the workbook has the result 0, as some programs write before "
    "they are calculated; open the workbook, recalculate it, and save it as CSV UTF-8",
)
_TRUE, _FALSE = ("1", "true"), ("0", "false")
Flaws = dict[int, dict[int, Unreadable]]  # by row and column, from 1


def _too_large(what: str) -> TooLarge:
    return TooLarge(f"The workbook {what}. Copy the two columns to a new workbook, or save them as CSV.")


@dataclass
class Survey:
    package: io.BytesIO = field(default_factory=io.BytesIO)  # only the bytes that were checked
    flaws: dict[str, Flaws] = field(default_factory=dict)
    relations: dict[str, str] = field(default_factory=dict)
    sheets: dict[str, str] = field(default_factory=dict)
    string_lengths: list[int] = field(default_factory=list)
    cells: int = 0
    characters: int = 0
    flawed: int = 0
    formulas: dict[str, set[tuple[int, int]]] = field(default_factory=dict)
    array_columns: int = 0
    stale: bool = False  # the workbook says that its formulas' results are not up to date
    calculated: bool = False  # some result is not 0, or a spreadsheet left its record of calculating

    def flaws_of(self, sheet: str) -> Flaws:
        part = self.relations[self.sheets[sheet]]
        flaws = self.flaws[part]
        if self.stale or (not self.calculated and len(self.formulas[part]) > 1):
            for row, column in self.formulas[part]:
                flaws.setdefault(row, {}).setdefault(column, _STALE if self.stale else _ALL_ZERO)
        return flaws


def survey(content: bytes) -> Survey:
    found = Survey()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(found.package, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as checked,
    ):
        for name, entry in _parts(source):
            with source.open(entry) as stream:
                xml = stream.read(entry.file_size)
            _PartScanner(found, name.lower()).scan(xml)
            checked.writestr(name, xml)
    if not found.sheets:
        raise InvalidInput("file", "is an archive but not an xlsx workbook; save it as xlsx or as CSV UTF-8")
    found.package.seek(0)
    return found


def _parts(source: zipfile.ZipFile) -> list[tuple[str, zipfile.ZipInfo]]:
    """The XML parts, with the shared strings ahead of the sheets that use them."""
    entries = source.infolist()
    if len(entries) > _MAX_PARTS or sum(entry.file_size for entry in entries) > MAX_UNPACKED:
        raise _too_large(f"unpacks to over {MAX_UNPACKED // 1_000_000} MB or {_MAX_PARTS:,} parts")
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise ValueError("a compression that workbooks do not use")
    named = {entry.filename.replace("\\", "/"): entry for entry in entries}
    parts = [part for part in named.items() if part[0].lower().endswith((".xml", ".rels"))]
    return sorted(parts, key=lambda part: "sharedstrings" not in part[0].lower())


def _position(address: str) -> tuple[int, int]:
    if not (match := _ADDRESS.fullmatch(address)):
        raise ValueError("not a cell's address")
    column = 0
    for letter in match[1].upper():
        column = column * 26 + ord(letter) - ord("A") + 1
    return int(match[2]), column


def _refuse_doctype(*_: object) -> None:
    raise ValueError("entities could expand without limit")


class _PartScanner:
    def __init__(self, found: Survey, name: str) -> None:
        self.found, self.name = found, name
        self.flaws = found.flaws[name] = {}
        self.formulas = found.formulas[name] = set()
        self.array_ends: dict[int, int] = {}  # by column, the last row that an array formula fills
        self.open: list[str] = []
        self.row = self.column = self.height = self.width = self.length = 0
        self.next_row = 1
        self.in_sheet = self.formula = self.has_result = False
        self.kind = self.value = ""

    def scan(self, xml: bytes) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = _refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(xml, True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if self.in_sheet:
            self._start_in_sheet(tag, attributes)
        else:
            self._start_outside(tag, attributes)
        self.open.append(tag)
        if len(self.open) > _DEEPEST:
            raise ValueError("nested too deeply")

    def _start_in_sheet(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "c":
            address = attributes.get("r")
            self.row, self.column = _position(address) if address else (self.next_row, self.column + 1)
            self.kind, self.value, self.has_result = attributes.get("t", "n"), "", False
            self.formula = self.row <= self.array_ends.get(self.column, 0)
        elif tag == "row":
            self.next_row, self.column = int(attributes.get("r", self.next_row)), 0
        elif self.open[-1] == "c":  # a cell that is only formatted has nothing inside, and takes no room
            self.formula |= tag == "f"
            self.has_result |= tag in ("v", "is")
            if tag == "f" and attributes.get("t") in ("array", "dataTable") and "ref" in attributes:
                self._note_array(*_position(attributes["ref"].rpartition(":")[2]))
            self._reach()

    def _note_array(self, last_row: int, last_column: int) -> None:
        """Only the first cell of an array formula says that it is one."""
        columns = range(self.column, last_column + 1)
        self.found.array_columns += len(columns)
        if self.found.array_columns > MAX_CELLS:
            raise _too_large(f"has array formulas that span over {MAX_CELLS:,} cells")
        self.array_ends.update(dict.fromkeys(columns, last_row))

    def _start_outside(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "sheetData":
            self.in_sheet = True
        elif tag == "si":
            self.length = 0
        elif tag == "calcChain":
            self.found.calculated = True
        elif tag == "calcPr":
            self.found.stale = (
                attributes.get("fullCalcOnLoad") in _TRUE
                or attributes.get("calcCompleted") in _FALSE
                or (attributes.get("calcMode") == "manual" and attributes.get("calcOnSave") in _FALSE)
            )
        elif tag == "sst" and int(attributes.get("uniqueCount", 0)) > MAX_CELLS:
            raise _too_large(f"declares over {MAX_CELLS:,} texts")
        elif tag == "sheet" and self.name == "xl/workbook.xml":
            relation = next(value for key, value in attributes.items() if key.endswith(":id"))
            self.found.sheets[attributes["name"]] = relation
        elif tag == "Relationship" and self.name == "xl/_rels/workbook.xml.rels":
            target = posixpath.join("/xl", attributes["Target"].removeprefix("xl/"))
            self.found.relations[attributes["Id"]] = posixpath.normpath(target).lstrip("/").lower()

    def _reach(self) -> None:
        """A sheet takes room for every cell from A1 to its last row and column."""
        if self.row > self.height or self.column > self.width:
            self.found.cells -= self.height * self.width
            self.height, self.width = max(self.row, self.height), max(self.column, self.width)
            self.found.cells += self.height * self.width
            if self.found.cells > MAX_CELLS:
                raise _too_large(f"spans over {MAX_CELLS:,} cells, with the empty ones between its values")

    def _text(self, text: str) -> None:
        self.length += len(text)
        if self.in_sheet and self.open[-1] == "v":
            self.value = (self.value + text)[:100]

    def _end(self, _: str) -> None:
        tag = self.open.pop()
        if tag == "c" and self.in_sheet:
            self._end_cell()
        elif tag == "row":
            self.next_row += 1
        elif tag == "si":
            self.found.string_lengths.append(self.length)
        elif tag == "sheetData":
            self.in_sheet = False

    def _end_cell(self) -> None:
        if self.formula and self.has_result:
            self.formulas.add((self.row, self.column))
            self.found.calculated |= self.value not in ("", "0", "0.0")
        if self.kind == "s" and self.value:
            # Each use of a shared text is a copy of it.
            self.found.characters += self.found.string_lengths[int(self.value)]
            if self.found.characters > MAX_UNPACKED:
                raise _too_large(f"holds over {MAX_UNPACKED:,} characters")
        elif self.kind == "e":
            self._mark(
                Unreadable(self.value or "#", f"holds the error {quoted(self.value)}; mend or clear the cell")
            )
        elif self.formula and not self.value and not (self.has_result and self.kind in ("str", "inlineStr")):
            self._mark(_UNCALCULATED)

    def _mark(self, flaw: Unreadable) -> None:
        self.found.flawed += 1
        if self.found.flawed > MAX_FLAWS:
            raise _too_large(f"has over {MAX_FLAWS:,} cells with an error or with no result")
        self._reach()  # even an empty error cell is read, and so are the rows and columns before it
        self.flaws.setdefault(self.row, {})[self.column] = flaw


def read_workbook(content: bytes, search: HeaderSearch, sheet: str | None) -> tuple[Header, Iterator[Row]]:
    """The header and the rows below it, from the one sheet that has the header."""
    tables = {}
    for name, rows in _sheets(content, sheet).items():
        if header := search.find(rows):
            tables[name] = header, rows
    if not tables:
        raise search.failure()
    if len(tables) > 1:
        raise InvalidInput("sheet", f"is required, as several sheets have both columns: {listed(tables)}")
    return tables.popitem()[1]


def _sheets(content: bytes, wanted: str | None) -> dict[str, Iterator[Row]]:
    with _refusing_damage():
        found = survey(content)
        if len(set(map(found.relations.get, found.sheets.values()))) < len(found.sheets):
            raise ValueError("sheets that share a part were measured once but would each be loaded")
        book = CalamineWorkbook.from_filelike(found.package)
        flaws = {name: found.flaws_of(name) for name in _candidates(book, wanted)}
        return {
            name: _rows(book.get_sheet_by_name(name).to_python(skip_empty_area=False), flaws[name])
            for name in flaws
        }


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (UrnwiseError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is not an Exception
        raise InvalidInput(
            "file", "is a damaged workbook; open it and save it again as xlsx or as CSV UTF-8"
        ) from error


def _candidates(book: CalamineWorkbook, wanted: str | None) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        return [Choices([sheet.name for sheet in sheets]).label("sheet", wanted)]
    return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]


def _rows(grid: Sequence[Sequence[object]], flaws: Flaws) -> Iterator[Row]:
    for number in range(1, max([len(grid), *flaws]) + 1):
        cells = [_cell(value) for value in grid[number - 1]] if number <= len(grid) else []
        for column, flaw in flaws.get(number, {}).items():
            cells += [""] * (column - len(cells))
            cells[column - 1] = flaw
        if cells.count("") < len(cells):
            yield number, cells


def _cell(value: object) -> Cell:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    return Unreadable(
        str(value), f"holds the date or time {value}; format the cell as text and type it again"
    )
