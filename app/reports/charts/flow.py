"""Draws a CONSORT diagram: a trunk of boxes that branches into a column for each arm."""

from collections.abc import Sequence
from math import ceil

from app.reports.charts.data import Box, Stage
from app.reports.charts.sheet import MARGIN, Sheet
from app.reports.charts.style import LINE_HEIGHT, WIDTH, wrapped

_GAP, _PADDING, _TRUNK_WIDTH = 16.0, 6.0, 200.0
_MAX_COLUMNS = 4
_MIDDLE = WIDTH / 2


def flow_diagram(trunk: Sequence[Stage], branches: Sequence[Sequence[Box]]) -> str:
    sheet = Sheet()
    for stage in trunk:
        sheet.top += _boxes(sheet, [stage.box], [_MIDDLE], _TRUNK_WIDTH)
        start = sheet.top
        if stage.leaving:
            sheet.top += _GAP / 2
            width = _MIDDLE - 4 * _GAP
            height = _boxes(sheet, [stage.leaving], [WIDTH - MARGIN - width / 2], width)
            sheet.line([_MIDDLE, WIDTH - MARGIN - width], [sheet.top + height / 2] * 2)
            sheet.top += height
        sheet.top += _GAP * 0.75
        sheet.line([_MIDDLE] * 2, [start, sheet.top])
    columns = ceil(len(branches) / ceil(len(branches) / _MAX_COLUMNS))
    step, fork = (WIDTH - 2 * MARGIN) / columns, sheet.top
    for first in range(0, len(branches), columns):
        row = branches[first : first + columns]
        centres = [MARGIN + (column + 0.5) * step for column in range(len(row))]
        # Later rows hang from a line down the left edge.
        sheet.line([centres[0], centres[-1]], [sheet.top] * 2)
        if first:
            sheet.line([_MIDDLE, MARGIN, MARGIN, centres[0]], [fork, fork, sheet.top, sheet.top])
        for boxes in zip(*row, strict=True):
            for centre in centres:
                sheet.line([centre] * 2, [sheet.top, sheet.top + _GAP * 0.75])
            sheet.top += _GAP * 0.75
            sheet.top += _boxes(sheet, boxes, centres, min(step - _GAP, 240))
        sheet.top += _GAP
    sheet.top -= _GAP - MARGIN
    return sheet.svg()


def _boxes(sheet: Sheet, boxes: Sequence[Box], centres: Sequence[float], width: float) -> float:
    """Draws them side by side, and returns their common height."""
    room = width - 2 * _PADDING
    texts = [
        (wrapped(box.title, room / 1.08, 3), [part for line in box.lines for part in wrapped(line, room, 3)])
        for box in boxes
    ]
    height = max(len(title) + len(lines) for title, lines in texts) * LINE_HEIGHT + 2 * _PADDING
    for centre, (title, lines) in zip(centres, texts, strict=True):
        left, top = centre - width / 2, sheet.top + _PADDING
        sheet.frame(left, width, height)
        sheet.write(left + _PADDING, top + len(title) * LINE_HEIGHT / 2, title, weight="bold")
        sheet.write(left + _PADDING, top + (len(title) + len(lines) / 2) * LINE_HEIGHT, lines)
    return height
