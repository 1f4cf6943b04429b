"""A value as the text of one field. What cannot be read stays text, for the definition to refuse."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from app.common.documents import read_json, read_yaml
from app.common.errors import InvalidInput
from app.web.rendering import shown

Kind = Literal["text", "flag", "number", "lines", "numbers", "integers", "table", "named", "mixed"]
_NUMERAL = re.compile(r"[-+.\deE]{1,40}")


def _number(text: str) -> object:
    with suppress(InvalidInput):
        if _NUMERAL.fullmatch(text) and isinstance(number := read_yaml(text.encode()), int | float):
            return number
    return text


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _numbers(text: str) -> list[object]:
    # A comma alone does not separate: 2,5 may mean two and a half.
    return [_number(part.removesuffix(",")) for part in text.split()]


def _named(text: str) -> object:
    pairs = [line.rpartition(":") for line in _lines(text)]
    named = {name.strip(): _number(value.strip()) for name, _, value in pairs}
    return named if len(named) == len(pairs) and "" not in named else text


def _mixed(text: str) -> object:
    if ":" in text:
        return _named(text)
    return numbers[0] if len(numbers := _numbers(text)) == 1 else numbers


_READERS: dict[Kind, Callable[[str], object]] = {
    "text": str,
    "flag": lambda text: {"true": True, "false": False}.get(text, text),
    "number": _number,
    "lines": _lines,
    "numbers": _numbers,
    "integers": lambda text: _numbers(text.replace(",", " ")),
    "table": lambda text: [_numbers(line) for line in _lines(text)],
    "named": _named,
    "mixed": _mixed,
}


def read(kind: Kind, text: str) -> object:
    """Lists and objects may be JSON too, which covers whatever has no plainer spelling."""
    if kind != "text" and text.startswith(("[", "{")):
        with suppress(InvalidInput):
            return read_json(text.encode())
    return _READERS[kind](text)


def write(kind: Kind, value: object) -> str:
    if value is None:
        return ""
    text = _plain(value)
    return text if text and read(kind, text) == value else json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "\n".join(f"{name}: {_plain(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ("\n" if value and isinstance(value[0], str | list) else ", ").join(map(_plain, value))
    return json.dumps(value) if isinstance(value, bool) else str(shown(value))
