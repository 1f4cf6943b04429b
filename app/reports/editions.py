"""A look's report. It is made once and kept, so it reads the same after any correction or upgrade."""

from hashlib import sha256
from typing import Literal

from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.audit import draws
from app.common.errors import Unavailable
from app.common.paging import Query
from app.jobs.rerandomizations import recorded_for
from app.protocol.trial import Trial
from app.reports.sources import ClosedSource, closed_source, open_source
from app.store import looks, redactions
from app.trials.looks import look_event
from app.trials.service import Service, TrialView


class Edition(Query):
    edition: Literal["open", "closed"] = Field(
        "open", description="`open` is pooled; `closed` shows the arms"
    )
    format: Literal["html", "pdf"] = "html"


def look_report(
    service: Service, actor: Actor, trial_id: str, number: int, wanted: Edition
) -> tuple[Trial, bytes]:
    closed = wanted.edition == "closed"
    action = Action.READ_RESULTS if closed else Action.READ_OPEN_REPORT
    with service.reading(actor, action, trial_id) as view:
        look_event(view, number)
        content = _kept(view, _name(number, wanted, closed and recorded_for(view, number) is not None))
    content = content or _made(service, actor, action, trial_id, number, wanted, view.row.events)
    if closed:
        with service.disclosing(actor, action, trial_id) as change:
            change.log_read("closed report")
    return view.trial, content


def _made(
    service: Service, actor: Actor, action: Action, trial_id: str, number: int, wanted: Edition, as_of: int
) -> bytes:
    from app.reports.board import render_report

    source = (closed_source if wanted.edition == "closed" else open_source)(service, actor, trial_id, number)
    name = _name(number, wanted, isinstance(source, ClosedSource) and source.rerandomization is not None)
    content = render_report(source, wanted.format)
    # Under the lock, so that a report with text that has just been redacted is never kept.
    with service.changing(actor, action, trial_id) as view:
        redactions.require_none_since(view.connection, trial_id, as_of)
        looks.add_report(view.connection, trial_id, name, content, _signature(view.key, name, content))
        return _kept(view, name) or content


def _name(number: int, wanted: Edition, rerandomized: bool) -> str:
    return f"look-{number}-{wanted.edition}{'-rerandomized' if rerandomized else ''}.{wanted.format}"


def _kept(view: TrialView, name: str) -> bytes | None:
    found = looks.report(view.connection, view.row.id, name)
    # A report that was made before a restore is signed with the key of its time.
    if found is not None and all(found[1] != _signature(key, name, found[0]) for key in view.keys):
        raise Unavailable(
            "The stored report was changed in the database, so it is withheld. Tell the auditor."
        )
    return found and found[0]


def _signature(key: bytes, name: str, content: bytes) -> str:
    return draws.signature(key, f"{name} {sha256(content).hexdigest()}")
