"""Draws panels of lines or dots on a sheet."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import ceil, isfinite

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import CARETLEFTBASE, CARETRIGHTBASE

from app.common.arrays import Floats
from app.reports.charts.data import Annotation, Panel, Scale, Series, Values
from app.reports.charts.sheet import MARGIN, Pen, Sheet, ends, graduate, pen
from app.reports.charts.style import (
    GRID,
    INK,
    LINE_HEIGHT,
    MUTED,
    WIDTH,
    series_style,
    width_of,
    wrapped,
    wrapped_apart,
)

_GAP = 22.0


def _array(values: Values) -> Floats:
    return np.array(values, dtype=float)


def _drawn_values(panels: Sequence[Panel]) -> list[float]:
    parts = [
        part
        for panel in panels
        for series in panel.series
        for part in (series.values, series.reference or (), *(series.interval or ()), *(series.box or ()))
    ]
    return [value for part in parts for value in part if value is not None and isfinite(value)]


class _Chart(ABC):
    joined: bool
    reference_pen: Pen
    left = MARGIN  # room before the first panel of a row
    indent = 0.0  # room inside each panel for its tick labels
    height: float

    def __init__(self, panels: Sequence[Panel], scale: Scale, reference: str) -> None:
        self.panels, self.scale, self.reference = panels, scale, reference
        names = dict.fromkeys(series.name for panel in panels for series in panel.series)
        self.pens = {name: pen(series_style(position), self.joined) for position, name in enumerate(names)}
        self.shared_ends = ends(scale, _drawn_values([panel for panel in panels if not panel.scale]))
        self.sheet = Sheet()

    @abstractmethod
    def draw(self, axes: Axes, panel: Panel, width: float) -> str:
        """Draws a panel, and returns the words to put under it."""

    @abstractmethod
    def begin_row(self) -> None: ...

    def svg(self, max_columns: int) -> str:
        self.sheet.key(self._key())
        columns = ceil(len(self.panels) / ceil(len(self.panels) / max_columns))
        step = (WIDTH - self.left) / columns
        width = step - self.indent - _GAP
        titles = wrapped_apart([panel.title for panel in self.panels], width / 1.08, 3)
        for first in range(0, len(self.panels), columns):
            self._row(self.panels[first : first + columns], titles[first : first + columns], step, width)
        return self.sheet.svg()

    def _key(self) -> list[tuple[str, Pen]]:
        entries = [(name, style) for name, style in self.pens.items() if name]
        references = [series.reference or () for panel in self.panels for series in panel.series]
        if self.reference and any(value is not None for values in references for value in values):
            entries.append((self.reference, self.reference_pen))
        return entries

    def _row(self, panels: Sequence[Panel], titles: list[list[str]], step: float, width: float) -> None:
        sheet = self.sheet
        sheet.top += max(len(title) for title in titles) * LINE_HEIGHT * any(map(any, titles)) + MARGIN
        self.begin_row()
        for column, (panel, title) in enumerate(zip(panels, titles, strict=True)):
            left = self.left + column * step + self.indent
            sheet.write(left, sheet.top - MARGIN - len(title) * LINE_HEIGHT / 2, title, weight="bold")
            label = wrapped(self.draw(sheet.axes(left, width, self.height), panel, width), width, 1)
            sheet.write(left + width / 2, sheet.top + self.height + 23, label, "center", color=MUTED)
        sheet.top += self.height + 38

    def ends_of(self, panel: Panel) -> tuple[float, float]:
        return ends(panel.scale, _drawn_values([panel])) if panel.scale else self.shared_ends


class LineChart(_Chart):
    joined = True
    indent = 36.0

    def __init__(
        self, panels: Sequence[Panel], y: Scale, reference: str, positions: Sequence[float], x: Scale
    ) -> None:
        super().__init__(panels, y, reference)
        self.positions, self.x = positions, x
        self.height = 170.0 if len(panels) <= 2 else 125.0
        self.left = MARGIN + LINE_HEIGHT
        self.reference_pen = {"color": INK, "linewidth": 1.1, "linestyle": (0, (1, 2))}

    def begin_row(self) -> None:
        label, middle = wrapped(self.scale.label, self.height + 30, 1), self.sheet.top + self.height / 2
        self.sheet.write(
            MARGIN + 7, middle, label, "center", color=MUTED, rotation=90, rotation_mode="anchor"
        )

    def draw(self, axes: Axes, panel: Panel, width: float) -> str:
        axes.set(xlim=ends(self.x, self.positions), ylim=self.ends_of(panel))
        graduate(axes.xaxis, self.x, int(width // 45) + 1, grid=False)
        graduate(axes.yaxis, panel.scale or self.scale, int(self.height // 20))
        for number, series in enumerate(panel.series):
            self._line(axes, series, number)
        return self.x.label

    def _line(self, axes: Axes, series: Series, number: int) -> None:
        style, every = self.pens[series.name], ceil(len(self.positions) / 8)
        if series.interval:
            low, high = map(_array, series.interval)
            axes.fill_between(self.positions, low, high, color=style["color"], alpha=0.12, linewidth=0)
        # Staggered markers stay visible where lines coincide.
        axes.plot(self.positions, _array(series.values), markevery=(number % every, every), **style)
        if series.reference:
            # It ends in its series' marker, so that colour is not all that pairs them.
            own: Pen = style | self.reference_pen | {"color": style["color"], "markerfacecolor": "white"}
            axes.plot(self.positions, _array(series.reference), markevery=[-1], **own)


class DotChart(_Chart):
    joined = False

    def __init__(
        self,
        panels: Sequence[Panel],
        x: Scale,
        reference: str,
        rows: Sequence[str],
        annotations: Sequence[Annotation] = (),
    ) -> None:
        super().__init__(panels, x, reference)
        self.labels = wrapped_apart(list(rows), WIDTH * 0.3, 3)
        self.left = max(width_of(line) for label in self.labels for line in label) + 3 * MARGIN
        self.labels_end = self.left - 2 * MARGIN
        self.annotations: list[tuple[float, list[str], Sequence[str]]] = []
        for column in annotations:
            width = max(70, *map(width_of, column.cells))
            self.left += width + 2 * MARGIN
            self.annotations.append((self.left - 3 * MARGIN, wrapped(column.title, width, 3), column.cells))
        dots = max(len(panel.series) for panel in panels)
        self.pitch = max(max(map(len, self.labels)) * LINE_HEIGHT, dots * 8) + 12
        self.height = self.pitch * len(rows)
        self.reference_pen = {"color": INK, "linestyle": "none", "marker": "|", "markersize": 9, "zorder": 3}

    def begin_row(self) -> None:
        sheet = self.sheet
        sheet.top += max((len(title) - 1 for _, title, _ in self.annotations), default=0) * LINE_HEIGHT
        for row, label in enumerate(self.labels):
            sheet.write(self.labels_end, sheet.top + (row + 0.5) * self.pitch, label, "right")
        for end, title, cells in self.annotations:
            sheet.write(end, sheet.top - MARGIN - len(title) * LINE_HEIGHT / 2, title, "right", color=MUTED)
            for row, cell in enumerate(cells):
                sheet.write(end, sheet.top + (row + 0.5) * self.pitch, [cell], "right")

    def draw(self, axes: Axes, panel: Panel, width: float) -> str:
        scale, (low, high), rows = panel.scale or self.scale, self.ends_of(panel), np.arange(len(self.labels))
        axes.set_xscale("log" if scale.log else "linear")
        axes.set(xlim=(low, high), ylim=(len(rows), 0), yticks=[])
        graduate(axes.xaxis, scale, max(2, int(width // 36)))
        axes.hlines(rows, low, high, color=GRID, linewidth=0.7)
        for number, series in enumerate(panel.series):
            self._dots(axes, series, rows + 0.5 + (number - (len(panel.series) - 1) / 2) * 8 / self.pitch)
        return scale.label

    def _dots(self, axes: Axes, series: Series, heights: Floats) -> None:
        style, (first, last) = self.pens[series.name], axes.get_xlim()
        for span, thickness, alpha in ((series.interval, 1.1, 0.8), (series.box, 7, 0.3)):
            if span:
                low, high = (_array(end).clip(first, last) for end in span)
                axes.hlines(heights, low, high, color=style["color"], linewidth=thickness, alpha=alpha)
        # What lies past the axis must not look as if it ended there.
        if series.interval:
            low, high = map(_array, series.interval)
            for past, edge, arrow in (
                (low < first, first, CARETLEFTBASE),
                (high > last, last, CARETRIGHTBASE),
            ):
                self._at_edge(axes, edge, heights[past], style | {"marker": arrow, "markersize": 8})
        values = _array(series.values)
        for past, edge in ((values < first, first), (values > last, last)):
            self._at_edge(axes, edge, heights[past], style | {"markerfacecolor": "white"})
        inside = (first <= values) & (values <= last)
        axes.plot(np.where(inside, values, np.nan), heights, clip_on=False, **style)
        if series.reference:
            axes.plot(_array(series.reference), heights, clip_on=False, **self.reference_pen)

    @staticmethod
    def _at_edge(axes: Axes, edge: float, heights: Floats, style: Pen) -> None:
        if len(heights):
            axes.plot(np.full(len(heights), edge), heights, clip_on=False, **style)
