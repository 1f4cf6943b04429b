"""The parts of a board report, before it is set."""

from app.reports.board.document import Table
from app.reports.board.editions import document_of


def blocks(source, title, kind):
    (section,) = (found for found in document_of(source).sections if found.title.startswith(title))
    return [block for block in section.blocks if isinstance(block, kind)]


def rows(source, title):
    return {row.cells[0]: list(row.cells[1:]) for table in blocks(source, title, Table) for row in table.rows}
