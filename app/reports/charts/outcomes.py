"""Draws survival curves over their numbers at risk, and stacked bars."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex

from app.reports.charts.data import Bar, Curve, Scale
from app.reports.charts.sheet import MARGIN, Pen, Sheet, graduate, pen
from app.reports.charts.style import INK, LINE_HEIGHT, MUTED, WIDTH, series_style, width_of, wrapped_apart

# From the worst to the best. They are not the arms' colours, and grow lighter, so they print in grey too.
_LEVELS = LinearSegmentedColormap.from_list("levels", ["#3d2a54", "#6f7fa8", "#dfeee4"])
_BAR_PITCH = 26.0


def _names(names: list[str], lines: int) -> tuple[list[list[str]], float]:
    """Labels for the left edge, and the room that they take."""
    labels = wrapped_apart(names, WIDTH * 0.22, lines)
    return labels, max(width_of(line) for label in labels for line in label) + 3 * MARGIN


def survival_curves(curves: Sequence[Curve], x: Scale, y: Scale) -> str:
    assert x.ticks is not None
    assert x.high is not None
    sheet, height = Sheet(), 165.0
    pens: list[Pen] = [pen(series_style(curve.style), True) | {"marker": ""} for curve in curves]
    sheet.key([(curve.name, style) for curve, style in zip(curves, pens, strict=True)])
    labels, left = _names([curve.name for curve in curves], 1)
    left = max(left + 14, 72)
    width = WIDTH - left - 22
    sheet.top += MARGIN
    axes = sheet.axes(left, width, height)
    axes.set(xlim=(0, x.high), ylim=(0, 1.02))
    graduate(axes.xaxis, x, len(x.ticks), grid=False)
    graduate(axes.yaxis, y, 5)
    sheet.write(
        left - 42,
        sheet.top + height / 2,
        [y.label],
        "center",
        color=MUTED,
        rotation=90,
        rotation_mode="anchor",
    )
    for curve, style in zip(curves, pens, strict=True):
        axes.plot(curve.times, curve.shares, drawstyle="steps-post", **style)
        marks: Pen = style | {"marker": "|", "linestyle": "none", "markeredgewidth": 0.7}
        axes.plot(*curve.censored, **marks)
    sheet.write(left + width / 2, sheet.top + height + 23, [x.label], "center", color=MUTED)
    sheet.top += height + 32
    sheet.write(MARGIN, sheet.top, ["At risk"], weight="bold")
    for curve, label, style in zip(curves, labels, pens, strict=True):
        sheet.top += LINE_HEIGHT + 1
        sheet.write(MARGIN, sheet.top, label, color=style["color"])
        for tick, count in zip(x.ticks, curve.at_risk, strict=True):
            sheet.write(left + width * tick / x.high, sheet.top, [f"{count:,}"], "center")
    sheet.top += LINE_HEIGHT
    return sheet.svg()


def stacked_bars(levels: Sequence[str], bars: Sequence[Bar]) -> str:
    """`levels` run from the best to the worst."""
    sheet, tones = Sheet(), np.linspace(1, 0, len(levels))
    colours = [to_hex(_LEVELS(tone)) for tone in tones]
    swatch: Pen = {"linestyle": "none", "marker": "s", "markersize": 9, "markeredgecolor": MUTED}
    sheet.key([(level, swatch | {"color": colour}) for level, colour in zip(levels, colours, strict=True)])
    labels, left = _names([bar.name for bar in bars], 2)
    width, height = WIDTH - left - 22, _BAR_PITCH * len(bars)
    axes = sheet.axes(left, width, height)
    axes.set(xlim=(0, 1), ylim=(len(bars), 0), yticks=[])
    graduate(axes.xaxis, Scale(percent=True), 5, grid=False)
    for row, (bar, label) in enumerate(zip(bars, labels, strict=True)):
        middle = sheet.top + (row + 0.5) * _BAR_PITCH
        sheet.write(left - 2 * MARGIN, middle, label, "right")
        shares = np.array(bar.counts) / max(sum(bar.counts), 1)
        starts = shares.cumsum() - shares
        axes.barh(row + 0.5, shares, 0.76, starts, color=colours, edgecolor="white", linewidth=0.7)
        for start, share, tone, text in zip(starts, shares, tones, bar.labels, strict=True):
            if width_of(text) + 3 < share * width:
                colour = INK if tone > 0.6 else "white"
                sheet.write(left + (start + share / 2) * width, middle, [text], "center", color=colour)
    sheet.top += height + 20
    return sheet.svg()
