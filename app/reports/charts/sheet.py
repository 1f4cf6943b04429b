"""A figure laid out from the top down, in points: a key, then rows of panels."""

import re
from collections.abc import Sequence
from io import StringIO
from math import ceil, log
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D

from app.reports.charts.data import Scale
from app.reports.charts.style import (
    FONTS,
    GRID,
    INK,
    LINE_HEIGHT,
    MUTED,
    RULE,
    TEXT_SIZE,
    WIDTH,
    SeriesStyle,
    width_of,
    wrapped_apart,
)

MARGIN = 6.0
_SAMPLE = 30.0
Pen = dict[str, Any]
_ROUND_RATIOS = (1, 0.1, 10, 0.01, 100, 0.001, 1000, 0.5, 2, 0.2, 5, 0.8, 1.25, 0.9, 1.1, 0.95, 1.05)
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
_RANDOM_ID = re.compile(r'<(?:path|clipPath) id="(\w+)"')


def pen(style: SeriesStyle, line: bool) -> Pen:
    return {
        "color": style.colour,
        "linewidth": 1.4,
        "linestyle": ((0, style.dashes) if style.dashes else "-") if line else "none",
        "marker": style.marker,
        "markersize": 5,
        "markerfacecolor": style.colour if style.filled else "white",
    }


class Sheet:
    def __init__(self) -> None:
        self.figure = Figure(dpi=72, facecolor="white")
        self.top = MARGIN  # where the next part goes
        self._from_top = Affine2D()
        self._boxes: list[tuple[Axes, float, float, float, float]] = []

    def write(self, x: float, middle: float, lines: Sequence[str], align: str = "left", **style: Any) -> None:
        """All words go through here, so that none is read as mathematics."""
        plain: Pen = {"color": INK, "size": TEXT_SIZE, "parse_math": False, "usetex": False}
        style = plain | style
        for number, line in enumerate(lines):
            baseline = middle + (number - (len(lines) - 1) / 2) * LINE_HEIGHT + TEXT_SIZE / 3
            self.figure.text(x, baseline, line, ha=align, va="baseline", transform=self._from_top, **style)

    def key(self, entries: Sequence[tuple[str, Pen]]) -> None:
        if not entries:
            return
        labels = wrapped_apart([name for name, _ in entries], WIDTH / 2 - _SAMPLE - 4 * MARGIN)
        width = max(width_of(line) for label in labels for line in label) + _SAMPLE + 2 * MARGIN
        height = max(map(len, labels)) * LINE_HEIGHT + 3
        columns = int((WIDTH - MARGIN) // width)
        for position, (label, (_, style)) in enumerate(zip(labels, entries, strict=True)):
            x, y = MARGIN + position % columns * width, self.top + (position // columns + 0.5) * height
            middle = 20 if style["linestyle"] == "none" else 12
            sample = Line2D(
                [x, x + middle, x + 24], [y] * 3, markevery=[1], transform=self._from_top, **style
            )
            self.figure.add_artist(sample)
            self.write(x + _SAMPLE, y, label)
        self.top += ceil(len(entries) / columns) * height + MARGIN

    def line(self, xs: Sequence[float], ys: Sequence[float]) -> None:
        self.figure.add_artist(Line2D(xs, ys, color=MUTED, linewidth=0.8, transform=self._from_top))

    def frame(self, left: float, width: float, height: float) -> None:
        style: Pen = {"facecolor": "#f4f6f8", "edgecolor": MUTED, "linewidth": 0.8}
        self.figure.add_artist(Rectangle((left, self.top), width, height, transform=self._from_top, **style))

    def axes(self, left: float, width: float, height: float) -> Axes:
        axes = self.figure.add_axes((0, 0, 1, 1), facecolor="none", axisbelow=True)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color(RULE)
        axes.tick_params(length=0, pad=4, labelsize=TEXT_SIZE, labelcolor=MUTED)
        self._boxes.append((axes, left, self.top, width, height))
        return axes

    def svg(self) -> str:
        total = ceil(self.top)
        self.figure.set_size_inches(WIDTH / 72, total / 72)
        self._from_top.clear().scale(1, -1).translate(0, total)
        for axes, left, top, width, height in self._boxes:
            axes.set_position((left / WIDTH, 1 - (top + height) / total, width / WIDTH, height / total))
        return svg_of(self.figure)


def graduate(axis: Axis, scale: Scale, max_ticks: int, grid: bool = True) -> None:
    automatic = MaxNLocator(max_ticks, steps=[1, 2, 5, 10], integer=scale.whole)
    ticks = _ratio_ticks(*axis.get_view_interval(), max_ticks) if scale.log else scale.ticks
    axis.set_major_locator(automatic if ticks is None else FixedLocator(ticks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value, scale.percent)))
    if grid:
        axis.grid(color=GRID, linewidth=0.7)
    if scale.mark is not None:
        across = axis.axes.axvline if axis is axis.axes.xaxis else axis.axes.axhline
        across(scale.mark, color=MUTED, linewidth=0.8, zorder=1)


def _ratio_ticks(low: float, high: float, max_ticks: int) -> list[float]:
    """The roundest ratios that have room."""
    ticks: list[float] = []
    for ratio in _ROUND_RATIOS:
        gaps = (abs(log(ratio / tick)) for tick in ticks)
        if low <= ratio <= high and all(gap >= log(high / low) / (max_ticks + 2) for gap in gaps):
            ticks.append(ratio)
    return sorted(ticks)


def _tick(value: float, percent: bool) -> str:
    value = round(value, 12) + 0.0
    return (f"{value * 100:.6g}%" if percent else f"{value:,.7g}").replace("-", "−")


def ends(scale: Scale, values: Sequence[float]) -> tuple[float, float]:
    fixed = [end for end in (scale.low, scale.high, scale.mark) if end is not None]
    low, high = min([*values, *fixed], default=0), max([*values, *fixed], default=1)
    room = (high - low) * 0.06 if high - low > 1e-9 * abs(high) else abs(high) * 0.1 or 0.05
    return (low - room if scale.low is None else scale.low, high + room if scale.high is None else scale.high)


class _Renderer(RendererSVG):
    writer: Any

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> tuple[float, float, float]:
        size = prop.get_size_in_points()
        return width_of(s) * size / TEXT_SIZE, size * 0.93, size * 0.21

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        # Anchored at its aligned end, the text stays in place whatever its true width.
        anchor, part = _ANCHORS[mtext.get_horizontalalignment() if mtext else "left"]
        attributes = {
            "transform": f"translate({x:.2f} {y:.2f})" + (f" rotate({-angle:g})" if angle else ""),
            "x": f"{part * self.get_text_width_height_descent(s, prop, ismath)[0]:.2f}",
            "text-anchor": anchor,
            "font-family": FONTS,
            "font-size": f"{prop.get_size_in_points():g}",
            "font-weight": str(prop.get_weight()),
            "fill": to_hex(gc.get_rgb()),
        }
        self.writer.element("text", s, attrib=attributes)


def svg_of(figure: Figure) -> str:
    """With text kept as text, and the same bytes for the same figure.

    matplotlib offers both only through its process-wide settings, which threads would share.
    """
    figure.set_dpi(72)
    width, height = figure.get_size_inches() * 72
    stream = StringIO()
    renderer: Any = _Renderer(width, height, stream, metadata=_NO_METADATA)  # type: ignore[no-untyped-call]
    figure.draw(renderer)
    renderer.finalize()
    svg = stream.getvalue()
    ids = {name: f"d{number}" for number, name in enumerate(_RANDOM_ID.findall(svg))}
    svg = re.sub(r'(?<=["#])\w{11}(?=[")])', lambda found: ids.get(found[0], found[0]), svg)
    return re.sub(r"\s*\n\s*", "\n", svg[svg.index("<svg") :])
