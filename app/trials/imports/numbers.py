"""Numbers as they are written in different countries."""

import re
from collections.abc import Iterable

from app.common.errors import InvalidInput, quoted
from app.common.model import plain

_LONGEST = 400
# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−\u00a0\u2009\u202f", "0123456789.,+--   ")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?", re.ASCII)


_STYLES = {"point": (".", _pattern(".", ",")), "comma": (",", _pattern(",", "."))}


def readings(text: str) -> dict[str, float]:
    """The number that text stands for with each decimal mark that fits it."""
    found = {}
    text = text.lower().translate(_PLAIN)
    for name, (mark, pattern) in _STYLES.items():
        if len(text) <= _LONGEST and (match := pattern.fullmatch(text)):
            digits = text.replace(match["gap"], "") if match["gap"] else text
            found[name] = float(digits.replace(mark, "."))
    return found


class Numbers:
    """Reads one column. Only values such as 1,234 and 1.234 depend on the rest of it."""

    def __init__(self, column: Iterable[str], declared: str | None, separator: str | None) -> None:
        self.declared = declared
        shown = {next(iter(found)) for found in map(readings, column) if len(found) == 1}
        if not shown and separator == ",":
            shown = {"point"}
        self.mark = _STYLES[shown.pop()][0] if len(shown) == 1 else None

    def read(self, text: str) -> float:
        found = readings(text)
        if not found:
            raise InvalidInput(
                "", f"{quoted(text)} is not a number; if it means no outcome, name it in `missing`"
            )
        if self.declared is None:
            return self._undeclared(text, found)
        if self.declared not in found:
            raise InvalidInput("", f"{quoted(text)} is not a number with a decimal {self.declared}")
        return found[self.declared]

    def _undeclared(self, text: str, found: dict[str, float]) -> float:
        low, high = min(found.values(), key=abs), max(found.values(), key=abs)
        # The column can show that a mark is decimal, but not that the other one groups thousands.
        if low == high or (self.mark is not None and self.mark in text):
            return low
        raise InvalidInput(
            "", f"{quoted(text)} could be {plain(low)} or {plain(high)}; set `decimal` to point or comma"
        )
