"""What a report says, apart from how it is set. Every string in it is plain text."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from datetime import datetime
from typing import Any, ClassVar, Literal, TypeVar

from app.reports.board.fonts import kept_in_order
from app.reports.charts import Panel, Scale, data_uri, dot_chart, line_chart
from app.reports.charts.data import Annotation, Bar, Box, Curve, Stage

Part = TypeVar("Part")


@dataclass(frozen=True)
class Paragraph:
    kind: ClassVar[str] = "paragraph"
    text: str
    tone: Literal["plain", "note", "heading", "finding", "warning"] = "plain"
    lead: str = ""  # in bold, above the text


@dataclass(frozen=True)
class Column:
    title: str
    width: float = 1  # as a part of the table's width
    number: bool = True


@dataclass(frozen=True)
class Row:
    """A row of one cell heads the rows below it."""

    cells: Sequence[str]
    marked: bool = False


@dataclass(frozen=True)
class Table:
    kind: ClassVar[str] = "table"
    columns: Sequence[Column]
    rows: Sequence[Row]

    def groups(self) -> list[list[Row]]:
        """Each heading with the rows under it. A page does not break inside one that fits on a page."""
        groups: list[list[Row]] = []
        for row in self.rows:
            if len(row.cells) == 1 or not groups:
                groups.append([])
            groups[-1].append(row)
        return groups


@dataclass(frozen=True)
class Picture:
    kind: ClassVar[str] = "chart"
    caption: str

    def svg(self) -> str:
        raise NotImplementedError

    def address(self) -> str:
        return data_uri(self.svg())

    def description(self) -> str:
        """For a reader who cannot see it."""
        return "A chart of the figures in the table beside it."


@dataclass(frozen=True)
class Chart(Picture):
    """Lines over `positions` if it has a `y`, and otherwise dots in `rows`."""

    panels: Sequence[Panel]
    x: Scale
    y: Scale | None = None
    positions: Sequence[float] = ()
    rows: Sequence[str] = ()
    reference: str = ""
    annotations: Sequence[Annotation] = ()

    def svg(self) -> str:
        if self.y is None:
            return dot_chart(self.rows, self.panels, self.x, self.reference, annotations=self.annotations)
        return line_chart(self.positions, self.panels, self.x, self.y, self.reference)

    def description(self) -> str:
        drawn = dict.fromkeys(series.name for panel in self.panels for series in panel.series)
        places = [*(panel.title for panel in self.panels), *self.rows]
        what, where = ("; ".join(filter(None, names)) for names in ([*drawn, self.reference], places))
        return f"{'Line' if self.y else 'Dot'} chart of: {what}. For: {where}. The tables give the figures."


@dataclass(frozen=True)
class SurvivalCurves(Picture):
    curves: Sequence[Curve]
    x: Scale
    y: Scale

    def svg(self) -> str:
        from app.reports.charts.outcomes import survival_curves

        return survival_curves(self.curves, self.x, self.y)


@dataclass(frozen=True)
class StackedBars(Picture):
    levels: Sequence[str]
    bars: Sequence[Bar]

    def svg(self) -> str:
        from app.reports.charts.outcomes import stacked_bars

        return stacked_bars(self.levels, self.bars)


@dataclass(frozen=True)
class FlowDiagram(Picture):
    trunk: Sequence[Stage]
    branches: Sequence[Sequence[Box]]

    def svg(self) -> str:
        from app.reports.charts.flow import flow_diagram

        return flow_diagram(self.trunk, self.branches)


Block = Paragraph | Table | Picture
Blocks = Iterator[Block]


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    new_page: bool = False

    def for_browser(self) -> "Section":
        return retyped(self, kept_in_order)


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    closed: bool
    edition: str  # this, `cutoff` and `head` stand on every page
    cutoff: str
    head: str
    at: datetime
    sections: Sequence[Section] = ()


def text_column(title: str, width: float = 2) -> Column:
    return Column(title, width, number=False)


def note(text: str) -> Paragraph:
    return Paragraph(text, "note")


def facts(*pairs: tuple[str, str]) -> Table:
    return Table([text_column("", 1), text_column("", 2.4)], [Row(pair) for pair in pairs])


def retyped(part: Part, change: Callable[[str], str]) -> Part:
    """A copy with every string changed, those in charts included."""
    found: Any = part
    if isinstance(part, str):
        found = change(part)
    elif isinstance(part, list | tuple):
        found = [retyped(item, change) for item in part]
    elif is_dataclass(part):
        found = replace(found, **{f.name: retyped(getattr(part, f.name), change) for f in fields(part)})
    copy: Part = found
    return copy
