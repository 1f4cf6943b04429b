"""The codes of a blinded trial. They are random, so neither their text nor their order says anything."""

import secrets

from app.common.text import fold

# No vowels, so no words and no E that a spreadsheet reads as an exponent; no 0, 1 or L, which get misread.
_LETTERS = "BCDFGHJKMNPQRSTVWXZ"
_SYMBOLS = _LETTERS + "23456789"


def new_code() -> str:
    return _grouped(secrets.choice(_LETTERS) + "".join(secrets.choice(_SYMBOLS) for _ in range(7)))


def read_code(typed: str) -> str:
    """As it is stored, whatever the letter case, spaces and hyphens."""
    return _grouped("".join(filter(str.isalnum, fold(typed))).upper())


def _grouped(symbols: str) -> str:
    return f"{symbols[:4]}-{symbols[4:]}"
