"""Times: accepted only with an offset, kept in UTC, and shown with their zone."""

from datetime import UTC, datetime, tzinfo
from functools import cache
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from app.common.errors import quoted
from app.common.model import is_stored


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


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() - {"localtime", "Factory"}}


def _known_zone(name: str, info: ValidationInfo) -> str:
    if is_stored(info):  # a trial must carry on where the system has older zone data
        return name
    if name.strip().lower() not in _zone_names():
        raise ValueError(
            f"{quoted(name)} is not a time zone; use a name such as Europe/London or Asia/Kolkata"
        )
    return _zone_names()[name.strip().lower()]


TimeZone = Annotated[str, Field(max_length=100), AfterValidator(_known_zone)]


def zone_named(name: str | None) -> tzinfo:
    """UTC if there is none, or this system does not know it."""
    return ZoneInfo(name) if name and _zone_names().get(name.lower()) == name else UTC


def local_moment(wall_clock: datetime, zone: tzinfo) -> datetime | None:
    """In UTC. None if the clocks skipped that time; if they showed it twice, the first."""
    if not 1900 <= wall_clock.year <= 9000:
        return None
    moment = wall_clock.replace(tzinfo=zone).astimezone(UTC)
    return moment if moment.astimezone(zone).replace(tzinfo=None) == wall_clock else None


def when(moment: datetime | str | None, zone: tzinfo = UTC) -> str:
    if not moment:
        return "–"
    local = (datetime.fromisoformat(moment) if isinstance(moment, str) else moment).astimezone(zone)
    name = f"{local:%Z}"  # some zones have only an offset for a name, such as -03
    return f"{local:%d %b %Y, %H:%M} {name if name[0].isalpha() else 'UTC' + name}".lstrip("0")
