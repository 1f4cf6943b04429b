"""Further rows of headings, which survey and data-capture programs write between the header and the data."""

import re
from collections.abc import Sequence

from app.common.text import fold
from app.trials.imports.cells import Cell, Pair, text_of, value_cell

MAX_ROWS = 3
_IMPORT_ID = '{"importid"'  # Qualtrics's last row of headings
_DIGIT = re.compile(r"\d")
_SHORTEST_WORD = 4


def heading_rows(strangers: Sequence[Pair], below: Sequence[Pair], labelled: bool) -> int:
    """How many of `strangers` are headings. They are the first rows, and name no participant.

    `below` are some rows under them. `labelled` says that the outcomes are words and not numbers.
    """
    numbered = bool(below) and all(_DIGIT.search(text_of(participant)) for participant, _ in below)
    count = 0
    for position, (participant, outcome) in enumerate(strangers):
        if fold(text_of(participant)).startswith(_IMPORT_ID) or (
            position == count and _describes(participant, value_cell(outcome), numbered, labelled)
        ):
            count = position + 1
    return count


def _describes(participant: Cell, outcome: Cell, numbered: bool, labelled: bool) -> bool:
    """Whether the cells read as a question, a label or a unit, and not as a mistyped id and outcome."""
    if not (isinstance(participant, str) and isinstance(outcome, str)):
        return False
    name, text = fold(participant), fold(outcome)
    if text[:1].isdigit() and len(text.split()) < 3:
        return False
    if not name:
        return not labelled or " " in text or text == "response"
    if _DIGIT.search(name):
        return len(name.split()) >= 3
    return " " in name or name in ("id", "response") or (numbered and len(name) >= _SHORTEST_WORD)
