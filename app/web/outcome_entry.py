"""An outcome as a nurse types it and reads it. A follow-up can be given as a date.

Dates and times are in the zone of `start`, which is that of the site of enrollment.
"""

import json
import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

from app.common.documents import read_json
from app.common.errors import InvalidInput, quoted
from app.common.model import shown
from app.common.times import local_moment, now, when
from app.outcomes.base import OutcomeType, Value
from app.trials.participants import Participant
from app.web.clinical import require_filled
from app.web.context import RequestContext

_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?", re.ASCII)
_FURTHEST_EAST = timedelta(hours=14)  # a site's today can be tomorrow in UTC
_DECIMALS = 4


def chosen_outcome(ctx: RequestContext) -> tuple[str | None, OutcomeType]:
    """The one in the address, with its name if it is a secondary outcome."""
    secondary = ctx.trial.secondary_named("outcome", ctx.request.query_params.get("outcome") or None)
    return secondary, ctx.trial.spec_of(secondary).outcome


def start_of(ctx: RequestContext, participant: Participant) -> datetime:
    return participant.randomized_at.astimezone(ctx.trial.zone(participant.site))


def as_field(value: Value) -> object:
    """For the hidden field that says which value was on the page."""
    return json.dumps(value) if isinstance(value, dict) else shown(value)


def from_field(ctx: RequestContext, outcome: OutcomeType, name: str) -> object:
    if outcome.grows and (text := ctx.text(name)):
        return read_json(text.encode())
    return ctx.text(name) if outcome.labels else ctx.number(name)


def typed_follow_up(ctx: RequestContext, outcome: OutcomeType, name: str, start: datetime) -> Value:
    """From the fields under `name`: `event`, and either `date` or `time`."""
    require_filled(ctx, f"{name}.event")
    typed_date, time = ctx.text(f"{name}.date"), ctx.number(f"{name}.time")
    if (typed_date is None) == (time is None):
        problem = "is required" if time is None else f"was given with a number of {outcome.time_unit}"
        raise InvalidInput(f"{name}.date", f"{problem}; give either the date or the time since randomization")
    if typed_date is not None:
        elapsed = (_time_until if _by_clock(outcome) else _days_until)(f"{name}.date", typed_date, start)
        time = round(elapsed / timedelta(days=1) / outcome.days_per_unit, _DECIMALS)
    event = {"yes": True, "no": False}.get(ctx.text(f"{name}.event") or "")
    return outcome.read(name, {"time": time, "event": event})


def _by_clock(outcome: OutcomeType) -> bool:
    return outcome.days_per_unit < 1


def _days_until(field: str, text: str, start: datetime) -> timedelta:
    day, first = None, start.date()
    with suppress(ValueError):
        day = date.fromisoformat(text) if _DATE.fullmatch(text) else None
    if day is None:
        raise InvalidInput(field, f"{quoted(text)} is not a date; write it like 2026-03-31")
    if day < first:
        raise InvalidInput(field, f"{_day(day)} is before the randomization, on {_day(first)}")
    if day > (now() + _FURTHEST_EAST).date():
        raise InvalidInput(field, f"{_day(day)} is in the future")
    return day - first


def _time_until(field: str, text: str, start: datetime) -> timedelta:
    moment, zone = None, start.tzinfo or UTC
    with suppress(ValueError):
        moment = local_moment(datetime.fromisoformat(text), zone) if _DATE_AND_TIME.fullmatch(text) else None
    if moment is None:
        raise InvalidInput(field, f"{quoted(text)} is not a date and time; write it like 2026-03-31 14:30")
    start = start.replace(second=0, microsecond=0)
    if moment < start:
        raise InvalidInput(field, f"{when(moment, zone)} is before the randomization, on {when(start, zone)}")
    if moment > now():
        raise InvalidInput(field, f"{when(moment, zone)} is in the future")
    return moment - start


def _day(day: date) -> str:
    return f"{day:%d %b %Y}".lstrip("0")


def with_date(outcome: OutcomeType, value: Value, start: datetime) -> str:
    """A value in words, and for a follow-up the date at which it ends."""
    words = outcome.in_words(value)
    if not isinstance(value, dict):
        return words
    days = value["time"] * outcome.days_per_unit
    if days > math.ceil((now() - start) / timedelta(days=1)) + 1:
        return f"{words} (longer than the time since randomization)"
    if _by_clock(outcome):
        end = start.astimezone(UTC).replace(second=0, microsecond=0) + timedelta(minutes=round(days * 1440))
        return f"{words} ({when(end, start.tzinfo or UTC)})"
    return f"{words} ({_day(start.date() + timedelta(days=round(days)))})"
