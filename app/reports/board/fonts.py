"""Keeps names legible in any script: finds fonts for a PDF, and spells out what no font has."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from typst import FontInfo, Fonts

FLOOR = "DejaVu Sans"  # comes with matplotlib
_PREFERRED = ("Liberation Sans", "Arial", FLOOR)
# Some draw a box for every character, and others a symbol in place of a letter. One DejaVu is enough.
_MISLEADING = re.compile(
    r"last ?resort|^cm|^stix|dings|dingbats|^symbol|standard symbols|^d050|^dejavu \S+ \S|^dejavu serif",
    re.IGNORECASE,
)
_RIGHT_TO_LEFT = "\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc"
_RIGHT_TO_LEFT_RUN = re.compile(f"[{_RIGHT_TO_LEFT}](?:[ {_RIGHT_TO_LEFT}]*[{_RIGHT_TO_LEFT}])?")


def kept_in_order(text: str) -> str:
    """Ends each Arabic or Hebrew phrase with a left-to-right mark, or it would swap places with the next figure."""
    return _RIGHT_TO_LEFT_RUN.sub("\\g<0>\u200e", text)


@cache
def installed(system: bool = True) -> "Fonts":
    from matplotlib import get_data_path
    from typst import Fonts

    return Fonts(system, False, [str(Path(get_data_path()) / "fonts" / "ttf")])


@dataclass(frozen=True)
class FontChoice:
    families: list[str]
    missing: frozenset[str]

    def spelled(self, text: str) -> str:
        if self.missing.isdisjoint(text):
            return text
        return "".join(f"[U+{ord(letter):04X}]" if letter in self.missing else letter for letter in text)


def choose_fonts(characters: set[str], fonts: "Fonts") -> FontChoice:
    """The fewest families, in order of preference, that draw these characters."""
    missing = {c for c in characters if not _invisible(c)}
    families = []
    for family, faces in _families(fonts):
        if not missing:
            break
        if drawn := _drawn(faces, missing):
            families.append(family)
            missing -= drawn
    return FontChoice(families, frozenset(missing))


def _invisible(character: str) -> bool:
    return character in "\u200b\u200c\u200d\u200e\u200f" or "VARIATION SELECTOR" in unicodedata.name(
        character, ""
    )


def _families(fonts: "Fonts") -> list[tuple[str, list["FontInfo"]]]:
    found: dict[str, list[FontInfo]] = {}
    for face in fonts.fonts():
        if face.style == "normal" and not _MISLEADING.search(face.family):
            found.setdefault(face.family, []).append(face)
    return sorted(found.items(), key=lambda entry: _preference(entry[0]))


def _preference(family: str) -> tuple[int, bool, bool, str]:
    rank = _PREFERRED.index(family) if family in _PREFERRED else len(_PREFERRED)
    return rank, not family.startswith("Noto Sans"), "Sans" not in family, family


def _drawn(faces: list["FontInfo"], characters: set[str]) -> set[str]:
    """Those that the family has both in its regular and in its bold face."""
    from matplotlib.ft2font import FT2Font

    for weight in (400, 700):
        _, _, path = min(
            (abs(face.stretch - 1), abs(face.weight - weight), face.path or "") for face in faces
        )
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):
            return set()
        characters = {character for character in characters if font.get_char_index(ord(character))}
        if not characters:
            break
    return characters
