"""The kinds of chart. Each returns SVG, and may be called from several threads at once."""

from base64 import b64encode
from collections.abc import Sequence

from markupsafe import Markup

from app.reports.charts.data import Annotation, Panel, Scale


def line_chart(
    positions: Sequence[float],
    panels: Sequence[Panel],
    x: Scale,
    y: Scale,
    reference: str = "",
    columns: int = 3,
) -> str:
    """Lines over `positions`. `reference` names the series' reference values in the key."""
    from app.reports.charts.drawing import LineChart

    return LineChart(panels, y, reference, positions, x).svg(columns)


def dot_chart(
    rows: Sequence[str],
    panels: Sequence[Panel],
    x: Scale,
    reference: str = "",
    columns: int = 3,
    annotations: Sequence[Annotation] = (),
) -> str:
    """A dot for each named row and series, as in a forest plot. It grows with the rows: pass a few dozen at most."""
    from app.reports.charts.drawing import DotChart

    return DotChart(panels, x, reference, rows, annotations).svg(columns)


def data_uri(svg: str) -> str:
    return f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"


def image(svg: str, alt: str) -> Markup:
    """As an image a chart can run nothing, and needs only `img-src data:` of a security policy."""
    return Markup('<img class="chart" src="{}" alt="{}">').format(data_uri(svg), alt)
