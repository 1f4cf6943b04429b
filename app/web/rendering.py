"""Templates, and the headers that every page carries."""

from datetime import UTC, datetime
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context
from starlette.responses import HTMLResponse

from app import __version__
from app.accounts.permissions import Action
from app.common.model import shown
from app.common.times import when
from app.reports.board.words import written_out
from app.spec.trial import stratum_name

STATIC = Path(__file__).with_name("static")
PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "same-origin",
}


def link(path: str, **query: object) -> str:
    """A participant's id goes in the query, where any character is safe. Empty values are left out."""
    given = {name: value for name, value in query.items() if value not in (None, "", [])}
    return f"{path}?{urlencode(given, doseq=True)}" if given else path


@cache
def static(name: str) -> str:
    """An address that changes with the file, so that an upgrade is never hidden by a cache."""
    return f"/static/{name}?v={sha256((STATIC / name).read_bytes()).hexdigest()[:10]}"


def figure(number: float | None, form: str = ".2f") -> str:
    return "–" if number is None else format(number, form).replace("-", "−")


@pass_context
def local_time(context: Context, moment: datetime | str | None, site: str | None = None) -> str:
    """In the zone of that site, or else the reader's."""
    ctx = context.get("ctx")
    return when(moment, UTC if ctx is None else ctx.trial.zone(site) if site else ctx.zone)


templates = Environment(
    loader=ChoiceLoader([PackageLoader("app.web"), PackageLoader("app.reports")]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.globals |= {"link": link, "static": static, "Action": Action, "version": __version__}
templates.filters |= {
    "when": local_time,
    "shown": shown,
    "figure": figure,
    "words": written_out,
    "stratum": stratum_name,
}


def render(template: str, status: int = 200, **values: Any) -> HTMLResponse:
    return HTMLResponse(templates.get_template(template).render(values), status, PAGE_HEADERS)
