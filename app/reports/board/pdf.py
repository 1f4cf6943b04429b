"""A report as PDF/A, which Typst refuses to write with a missing glyph. Text reaches it only as JSON."""

import json
import re
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import fromstring

from app.reports.board.document import Block, Document, Paragraph, Picture, Table, retyped
from app.reports.board.fonts import FLOOR, choose_fonts, installed, kept_in_order
from app.reports.html import TEMPLATES

if TYPE_CHECKING:
    from typst import Fonts

_ALWAYS = "".join(map(chr, range(32, 127))) + "−…"  # charts and spelling add these
_SPELLED = (
    "The server has no font for some characters in this report. Each is printed as its Unicode number, in the "
    "form [U+0041]. The HTML edition has the characters themselves."
)
_TEXT = re.compile(r"<text [^>]*?(?:/>|>[^<]*</text>)")
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def pdf_of(document: Document) -> bytes:
    from typst import TypstError

    document = retyped(
        document, lambda text: " ".join(text.split())
    )  # as a browser does; no font draws a tab
    try:
        return _compiled(document, installed())
    except TypstError:
        # A system font may be damaged, forbid embedding, or lack an accent for another font's letter.
        return _compiled(document, installed(system=False))


def _compiled(document: Document, fonts: "Fonts") -> bytes:
    from typst import Compiler

    choice = choose_fonts(_characters(document), fonts)
    if choice.missing:
        first, *rest = document.sections
        first = replace(first, blocks=[*first.blocks, Paragraph(_SPELLED, "warning")])
        document = replace(document, sections=[first, *rest])
    document = retyped(document, lambda text: kept_in_order(choice.spelled(text)))
    inputs = _plain(document) | {"fonts": choice.families, "wide_font": choice.families[0] == FLOOR}
    source = (TEMPLATES / "board.typ").read_bytes()
    compiler = Compiler(source, font_paths=fonts, sys_inputs={"report": json.dumps(inputs)})
    pdf = compiler.compile(format="pdf", pdf_standards=["a-2b"], timestamp=int(document.at.timestamp()))
    assert isinstance(pdf, bytes)
    return pdf


def _characters(document: Document) -> set[str]:
    found = set(_ALWAYS)

    def collect(text: str) -> str:
        found.update(text)
        return text

    retyped(document, collect)
    return found


def _plain(document: Document) -> dict[str, Any]:
    sections = [
        vars(section) | {"blocks": list(map(_block, section.blocks))} for section in document.sections
    ]
    return vars(document) | {"at": None, "title": _breakable(document.title, 30), "sections": sections}


def _block(block: Block) -> dict[str, Any]:
    if isinstance(block, Picture):
        # Typst sets the labels itself, with the same fonts as the text around them.
        return {
            "kind": block.kind,
            "caption": _breakable(block.caption, 40),
            **asdict(split_labels(block.svg())),
        }
    block = retyped(block, partial(_breakable, longest=13 if isinstance(block, Table) else 40))
    sizes = list(map(len, block.groups())) if isinstance(block, Table) else []
    return {"kind": block.kind, "group_sizes": sizes, **asdict(block)}


def _breakable(text: str, longest: int) -> str:
    """Lets a long word wrap, where it would run into the next column. Joined scripts are left whole."""
    word = rf"[!-~\u00a1-\u024f\u0370-\u052f]{{{longest + 3},}}"
    return re.sub(word, lambda found: "\u200b".join(re.findall(".{1,4}", found[0])), text)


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
class SplitChart:
    svg: str
    width: float
    height: float
    labels: list[Label]


def split_labels(svg: str) -> SplitChart:
    """Takes the words out of a chart: Typst sets fonts and scripts better than its SVG reader does."""
    _, _, width, height = map(float, fromstring(svg).attrib["viewBox"].split())
    return SplitChart(_TEXT.sub("", svg), width, height, list(map(_label, _TEXT.findall(svg))))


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
