"""The look of every chart. Lengths are in points."""

from dataclasses import dataclass

INK = "#1d2b36"
MUTED = "#566572"
RULE = "#aab4bd"
GRID = "#e6eaee"
FONTS = "Arial, 'Liberation Sans', Helvetica, 'Noto Sans', 'DejaVu Sans', sans-serif"
TEXT_SIZE = 9.0
LINE_HEIGHT = 11.5
WIDTH = 620.0

_COLOURS = ("#1f5f8b", "#c25b12", "#1c7c62", "#8a4f9e", "#8f7300", "#b23a55", "#4d5a66")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*")
_DASHES = ((), (5, 2), (7, 2, 1.5, 2), (2.5, 1.5))


@dataclass(frozen=True)
class Look:
    colour: str
    marker: str
    filled: bool
    dashes: tuple[float, ...]


def look(position: int) -> Look:
    """The first twenty differ by marker or its filling, so they can be told apart without colour."""
    return Look(
        colour=_COLOURS[position % len(_COLOURS)],
        marker=_MARKERS[position % len(_MARKERS)],
        filled=position // len(_MARKERS) % 2 == 0,
        dashes=_DASHES[position % len(_DASHES)],
    )
