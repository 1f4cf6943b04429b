"""A matplotlib figure as SVG, with text kept as text and the same bytes for the same figure.

matplotlib offers both only through its process-wide settings, which threads would share. This renderer
needs none of them.
"""

import re
from io import StringIO
from typing import Any

from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from app.reports.charts.style import FONTS, TEXT_SIZE
from app.reports.charts.text import width_of

_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
_RANDOM_ID = re.compile(r'<(?:path|clipPath) id="(\w+)"')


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
