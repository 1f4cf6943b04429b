"""Users' text: what is accepted, and when two spellings are the same."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import AfterValidator, Field

from app.common.errors import InvalidInput, listed, quoted

# Characters that show nothing: two ids that differ only by them look the same and are the same.
_IGNORABLE = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200d\u3164\ufe00-\ufe0f\ufeff\uffa0\U000e0100-\U000e01ef]"
)


def fold(text: str) -> str:
    """The form in which ids, levels and labels are compared: trimmed, normalized and case-folded."""
    if text.isascii():
        return text.strip().lower()
    folded = unicodedata.normalize("NFKC", _IGNORABLE.sub("", text)).casefold()
    return unicodedata.normalize("NFKC", folded).strip()


def _trimmed(text: str, refused: set[str], allowed: str = "") -> str:
    text = text.strip()
    if not fold(text):
        raise ValueError("must not be blank")
    if not text.isprintable():
        for character in text:
            if character not in allowed and unicodedata.category(character) in refused:
                raise ValueError(f"must not contain the invisible character U+{ord(character):04X}")
    return text


def one_line(text: str) -> str:
    # Joiners are part of the spelling in Persian and in Indic scripts.
    return _trimmed(text, {"Cc", "Cs", "Cf", "Zl", "Zp"}, allowed="\u200c\u200d")


def _prose(text: str) -> str:
    return _trimmed(text, {"Cc", "Cs"}, allowed="\t\r\n")


Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(one_line)]
Title = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(one_line)]
Reason = Annotated[str, Field(min_length=1, max_length=2000), AfterValidator(_prose)]


def looks_like_list(name: str) -> bool:
    return any(separator in name for separator in ",;\t，；、،")


def require_distinct(field: str, names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if fold(name) in seen:
            raise InvalidInput(field, f"{quoted(name)} is given twice (letter case does not count)")
        seen.add(fold(name))


class Choices:
    """A list of labels, looked up as users spell them."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = list(labels)
        self._positions = {fold(label): position for position, label in enumerate(labels)}

    def find(self, value: object) -> int | None:
        return self._positions.get(fold(value)) if isinstance(value, str) else None

    def position(self, field: str, value: object) -> int:
        position = self.find(value)
        if position is None:
            allowed = f"use one of {listed(self.labels)}" if self.labels else "none is defined"
            hint = "" if isinstance(value, str) else ", as text"
            raise InvalidInput(field, f"{quoted(value)} is not allowed; {allowed}{hint}")
        return position

    def label(self, field: str, value: object) -> str:
        """The declared spelling of `value`."""
        return self.labels[self.position(field, value)]
