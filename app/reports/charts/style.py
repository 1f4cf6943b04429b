"""The style of every chart, and fitting names into a width. Lengths are in points.

The viewer chooses the font, so the widths of text are generous estimates.
"""

import re
import unicodedata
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
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class SeriesStyle:
    colour: str
    marker: str
    filled: bool
    dashes: tuple[float, ...]


def series_style(position: int) -> SeriesStyle:
    """The first twenty differ by marker or its filling, so they can be told apart without colour."""
    return SeriesStyle(
        colour=_COLOURS[position % len(_COLOURS)],
        marker=_MARKERS[position % len(_MARKERS)],
        filled=position // len(_MARKERS) % 2 == 0,
        dashes=_DASHES[position % len(_DASHES)],
    )


def _ems(character: str) -> float:
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    if unicodedata.east_asian_width(character) in "WF" or character in "MW@%…":
        return 1
    if character in " .,:;'|!()iljtfI":
        return 0.3
    if character.isupper() or character in "mw":
        return 0.78
    return 0.56 if character.isascii() else 0.64


def width_of(text: str) -> float:
    return TEXT_SIZE * sum(map(_ems, text))


def _fitting(text: str, width: float) -> int:
    """How many of the first characters fit; at least one."""
    for count, character in enumerate(text):
        width -= width_of(character)
        if width < -1e-6:
            return max(count, 1)
    return len(text)


def shortened(text: str, width: float) -> str:
    """Cuts the middle, as names that begin alike mostly differ at the end."""
    if _fitting(text, width) == len(text):
        return text
    room = width - width_of("…")
    head, tail = _fitting(text, room * 0.4), _fitting(text[::-1], room * 0.6)
    return f"{text[:head].rstrip()}…{text[-tail:].lstrip()}"


def wrapped(text: str, width: float, max_lines: int = 2) -> list[str]:
    rest = " ".join(_NOT_XML.sub(" ", text).split())
    lines: list[str] = []
    while len(lines) < max_lines - 1 and (count := _fitting(rest, width)) < len(rest):
        space = rest.rfind(" ", count // 2, count + 1)
        cut = space if space > 0 else count
        lines.append(rest[:cut])
        rest = rest[cut:].lstrip()
    return [*lines, shortened(rest, width)]


def wrapped_apart(names: list[str], width: float, max_lines: int = 2) -> list[list[str]]:
    """Names that shortening would make the same are numbered."""
    labels = [wrapped(name, width, max_lines) for name in names]
    if len(set(map(tuple, labels))) == len(set(names)):
        return labels
    return [wrapped(f"{number}. {name}", width, max_lines) for number, name in enumerate(names, 1)]
