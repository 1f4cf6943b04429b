"""Printing to a terminal or a pipe whose encoding lacks some characters."""

import codecs
import io
import json
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import BaseModel

_PLAINER = {
    **dict.fromkeys("–—−‐‑─━", "-"),
    **dict.fromkeys("‘’", "'"),
    **dict.fromkeys("“”", '"'),
    **dict.fromkeys("\u00a0\u2009\u202f", " "),
    "±": "+/-",
    "×": "x",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "…": "...",
    "·": "*",
}
_HANDLER = "urnwise-plainer"


def _plainer(error: UnicodeError) -> tuple[str, int]:
    """Letters become escapes and not question marks, so that two names never look the same."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    text = "".join(_PLAINER.get(character, character) for character in lacking)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def print_in_any_encoding() -> None:
    codecs.register_error(_HANDLER, _plainer)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def print_json(result: "BaseModel") -> None:
    """In ASCII, which is the same JSON in every encoding."""
    print(json.dumps(json.loads(result.model_dump_json()), indent=2))
