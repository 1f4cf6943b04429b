"""Numbers such as -99 and 999, which forms and databases use for "no result"."""

import re
from collections.abc import Collection
from typing import NamedTuple

from app.common.model import LARGEST_NUMBER, plain, shown
from app.outcomes.base import OutcomeType

_CODE = re.compile(r"-(9\d|77|88|[789]|99+\.9+)|99|-?(99+[5-9]|7{3,}|8{3,}|999+\.9+)")
_FAR = 5  # times the size of every other value
_APART = 2
_ENOUGH = 2  # other values to compare with
_ENOUGH_FOR_ONE_DIGIT = 10


class Suspects(NamedTuple):
    likely: set[float]  # these need a confirmation
    possible: set[float]  # these get a warning


def number_of(value: object) -> float | None:
    """The number that was typed for a value: of a follow-up, its time."""
    number = value["time"] if isinstance(value, dict) else value
    return number if isinstance(number, float) else None


def suspects(outcome: OutcomeType, values: Collection[object]) -> Suspects:
    """A declared limit refuses a code or shows that it is a value, so only a side with no limit is in doubt."""
    found = Suspects(set(), set())
    numbers = [number for number in map(number_of, values) if number is not None]
    if not numbers:
        return found
    low, high = outcome.response_range
    codes = {
        number
        for number in numbers
        if (low <= -LARGEST_NUMBER if number < 0 else high >= LARGEST_NUMBER)
        and _CODE.fullmatch(plain(number))
    }
    others = [number for number in numbers if number not in codes]
    none_negative, largest = min(others, default=0) >= 0, max(map(abs, others), default=0)
    for code in codes:
        if -10 < code < 0:
            likely = none_negative and len(others) >= _ENOUGH_FOR_ONE_DIGIT
        elif code < 0:
            likely = none_negative
        else:
            likely = len(others) >= _ENOUGH and code >= _FAR * largest
        if likely:
            found.likely.add(code)
        elif abs(code) >= _APART * largest and abs(code) > (10 if others else 100):
            found.possible.add(code)
    return found


def looks_like_code(outcome: OutcomeType, value: object) -> bool:
    """For a value that arrives alone."""
    return any(suspects(outcome, [value]))


def code_warning(value: object) -> str:
    return f"{shown(number_of(value))} looks like a missing-data code, but counts as a result. Check that it is real."
