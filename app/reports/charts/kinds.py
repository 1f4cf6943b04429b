"""The kinds of chart. Each returns SVG, and may be called from several threads at once."""

from collections.abc import Sequence

from app.reports.charts.data import Panel, Scale


def line_chart(
    positions: Sequence[float],
    panels: Sequence[Panel],
    x: Scale,
    y: Scale,
    reference: str = "",
    columns: int = 3,
) -> str:
    """Lines over `positions`. `reference` names the series' reference values in the key."""
    from app.reports.charts.drawing import Lines

    return Lines(panels, y, reference, positions, x).svg(columns)


def dot_chart(
    rows: Sequence[str], panels: Sequence[Panel], x: Scale, reference: str = "", columns: int = 3
) -> str:
    """A dot for each named row and series, as in a forest plot. It grows with the rows: pass a few dozen at most."""
    from app.reports.charts.drawing import Dots

    return Dots(panels, x, reference, rows).svg(columns)
