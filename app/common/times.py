"""Times: accepted only with an offset, kept and shown in UTC."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from app.common.errors import quoted


def now() -> datetime:
    return datetime.now(UTC)


def timestamp(moment: datetime) -> str:
    """The one spelling that is hashed in the audit log."""
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def _read(value: object) -> datetime:
    advice = "use ISO 8601 with an offset, such as 2026-03-01T23:30:00-08:00 or 2026-03-02T07:30:00Z"
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"{quoted(value)} is not a time; {advice}") from None
    if moment.tzinfo is None:
        raise ValueError(f"{quoted(value)} has no offset, so it could be any of 24 hours; {advice}")
    if not 1900 <= moment.year <= 9000:
        raise ValueError("must be between the years 1900 and 9000")
    return moment


Moment = Annotated[datetime, BeforeValidator(_read), AfterValidator(lambda moment: moment.astimezone(UTC))]


def when(moment: datetime | str | None) -> str:
    if isinstance(moment, str):
        return when(datetime.fromisoformat(moment)) if moment else "–"
    return f"{moment.astimezone(UTC):%d %b %Y, %H:%M} UTC".lstrip("0") if moment else "–"
