"""The two reports of a look. One document is made from the source, and either renderer sets it."""

from typing import Literal

from app.reports.board.editions import document_of
from app.reports.board.page import html_of
from app.reports.board.pdf import pdf_of
from app.trials.report_sources import ClosedSource, OpenSource

__all__ = ["render_report"]


def render_report(source: OpenSource | ClosedSource, format: Literal["html", "pdf"]) -> bytes:
    """The closed edition from a closed source, and otherwise the open one."""
    return {"html": html_of, "pdf": pdf_of}[format](document_of(source))
