"""Takes the words out of a chart, for a typesetter that handles fonts and scripts better than its SVG reader."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import fromstring

_TEXT = re.compile(r"<text [^>]*?(?:/>|>[^<]*</text>)")
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


@dataclass(frozen=True)
class Label:
    """`x` and `y` are its anchor on the baseline, in points from the top left."""

    text: str
    x: float
    y: float
    angle: float
    anchor: str
    size: float
    bold: bool
    fill: str


@dataclass(frozen=True)
class Lifted:
    svg: str
    width: float
    height: float
    labels: list[Label]


def lifted(svg: str) -> Lifted:
    _, _, width, height = map(float, fromstring(svg).attrib["viewBox"].split())
    return Lifted(_TEXT.sub("", svg), width, height, list(map(_label, _TEXT.findall(svg))))


def _label(markup: str) -> Label:
    element = fromstring(markup)
    found = element.attrib
    x, y, angle, *_ = [*map(float, _NUMBER.findall(found["transform"])), 0.0]
    along = float(found["x"])
    # Text is either level or turned a quarter, to read upwards.
    x, y = (x, y - along) if angle else (x + along, y)
    bold = found["font-weight"] == "bold"
    return Label(
        element.text or "", x, y, angle, found["text-anchor"], float(found["font-size"]), bold, found["fill"]
    )
