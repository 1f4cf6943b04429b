"""Names, numbers and times as a report prints them."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from math import ceil, floor, log10
from typing import TypeVar

from app.spec.trial import TrialSpec

ABSENT = "–"
DAY = 86_400
_SPELLINGS = {word: word.upper() for word in ("dbcd", "erade", "dawd", "cara", "rsihr")}
Item = TypeVar("Item")


def written_out(name: str) -> str:
    """A name from the API, such as a method's, as a sentence starts with it."""
    text = " ".join(_SPELLINGS.get(word, word) for word in name.replace("hu_hu", "Hu–Hu").split("_"))
    return capitalized(text)


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def some(names: Sequence[str], most: int = 4) -> str:
    return "; ".join(names[:most]) + (f"; and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def planned_information(spec: TrialSpec) -> str:
    return counted(spec.planned_information, spec.outcome.information_name.removesuffix("s"))


def percent(share: float | None, decimals: int = 0) -> str:
    """Only none is 0%, and only all is 100%."""
    if share is None:
        return ABSENT
    step = 10.0**-decimals
    if 0 < 100 * share < step:
        return f"<{step:g}%"
    return f">{100 - step:g}%" if 100 - step < 100 * share < 100 else f"{100 * share:.{decimals}f}%"


def portion(count: int, total: int) -> str:
    return f"{count:,} ({percent(count / total)})" if count else "0"


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return ABSENT
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value + 0.0:.{digits}g}".replace("-", "−")
    return fixed(value, max(0, digits - 1 - floor(log10(abs(value)))))


def p_value(p: float | None) -> str:
    return "<0.0001" if p is not None and p < 1e-4 else figure(p, 2)


def fixed(value: float | None, decimals: int = 2) -> str:
    return ABSENT if value is None else f"{value:z,.{decimals}f}".replace("-", "−")


def response(spec: TrialSpec, value: float | None) -> str:
    return percent(value, 1) if spec.outcome.is_rate else figure(value, 4)


def difference(spec: TrialSpec, value: float | None) -> str:
    """In percentage points, or the outcome's units."""
    if value is None:
        return ABSENT
    return ("+" if value > 0 else "") + (fixed(100 * value, 1) if spec.outcome.is_rate else figure(value))


def moment(at: datetime | float) -> str:
    when = at.astimezone(UTC) if isinstance(at, datetime) else datetime.fromtimestamp(at, UTC)
    return f"{when:%Y-%m-%d %H:%M}"


def time_unit(seconds: float) -> tuple[str, float]:
    """A unit that suits so long a time, and its length."""
    units = (("days", DAY), ("hours", 3600), ("minutes", 60))
    return next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))


def duration(seconds: float) -> str:
    unit, length = time_unit(seconds)
    return f"{fixed(seconds / length, 1)} {unit}"


def batches(items: Sequence[Item], most: int) -> Iterator[Sequence[Item]]:
    """As few as will do, and of even size."""
    count = ceil(len(items) / most)
    return (items[len(items) * at // count : len(items) * (at + 1) // count] for at in range(count))


def sentences(*parts: object) -> str:
    """Joins those that are text, so that a condition can stand before each."""
    return " ".join(part for part in parts if part and isinstance(part, str))
