"""The two reports of a look. One document is made from the source, and either renderer sets it."""

from typing import Literal

from app.reports.board.document import retyped
from app.reports.board.editions import document_of
from app.reports.board.fonts import kept_in_order
from app.reports.board.pdf import pdf_of
from app.reports.html import render
from app.reports.sources import ClosedSource, OpenSource

__all__ = ["render_report"]


def render_report(source: OpenSource | ClosedSource, format: Literal["html", "pdf"]) -> bytes:
    """The closed edition from a closed source, and otherwise the open one."""
    document = document_of(source)
    if format == "pdf":
        return pdf_of(document)
    return render("board.html", "board.css", document=retyped(document, kept_in_order)).encode()
