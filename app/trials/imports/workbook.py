"""Rows of an xlsx workbook."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from app.common.errors import InvalidInput, UrnwiseError, listed
from app.common.text import Choices
from app.trials.imports.cells import Cell, Header, HeaderSearch, Row, Unreadable
from app.trials.imports.survey import Flaws, survey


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
