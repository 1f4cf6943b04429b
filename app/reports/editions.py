"""The board's reports. A look's is made once and kept, so it reads the same after any correction or upgrade."""

from hashlib import sha256
from typing import Literal

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor
from app.audit import draws
from app.common.errors import InvalidInput, Unavailable
from app.common.paging import Query, TrialScoped
from app.jobs.rerandomizations import recorded_for
from app.protocol.trial import Trial
from app.reports.sources import ClosedSource, OpenSource, closed_source, mask_of, open_source
from app.store import looks, redactions
from app.trials.looks import look_event
from app.trials.service import Service, TrialView


class Edition(Query):
    edition: Literal["open", "closed"] = Field(
        "open", description="`open` is pooled; `closed` shows the arms"
    )
    format: Literal["html", "pdf"] = "html"
    masked: bool = Field(
        False, description="For the closed edition: shows the arms as Group A, Group B and so on"
    )

    def action(self) -> Action:
        if self.masked and self.edition == "open":
            raise InvalidInput("masked", "needs edition=closed, since the open edition shows no arms")
        return Action.READ_RESULTS if self.edition == "closed" else Action.READ_OPEN_REPORT

    def file_name(self, number: int | None, suffix: str = "") -> str:
        start = "report" if number is None else f"look-{number}"
        return f"{start}-{self.edition}{'-masked' if self.masked else suffix}.{self.format}"

    @property
    def logged_as(self) -> str:
        return "masked report" if self.masked else "closed report"


class MaskedGroup(BaseModel):
    group: str = Field(description="Its name in a masked report")
    arm: str


class MaskingKey(TrialScoped):
    groups: list[MaskedGroup]


def read_masking_key(service: Service, actor: Actor, trial_id: str) -> MaskingKey:
    with service.disclosing(actor, Action.READ_STATE, trial_id) as change:
        groups = [MaskedGroup(group=group, arm=arm) for arm, group in mask_of(change).items()]
        change.log_read("key to the masked reports")
    return MaskingKey(groups=groups, rehearsal=change.trial.rehearsal)


def current_report(service: Service, actor: Actor, trial_id: str, wanted: Edition) -> tuple[Trial, bytes]:
    """Of the trial as it stands. It is not kept."""
    from app.reports.board import render_report

    source = _source(service, actor, trial_id, None, wanted)
    content = render_report(source, wanted.format)
    if wanted.edition == "closed":
        with service.disclosing(actor, wanted.action(), trial_id) as change:
            change.log_read(f"{wanted.logged_as} without a look")
    return source.trial, content


def _source(service: Service, actor: Actor, trial_id: str, number: int | None, wanted: Edition) -> OpenSource:
    if wanted.action() is Action.READ_RESULTS:
        return closed_source(service, actor, trial_id, number, wanted.masked)
    return open_source(service, actor, trial_id, number)


def look_report(
    service: Service, actor: Actor, trial_id: str, number: int, wanted: Edition
) -> tuple[Trial, bytes]:
    closed = wanted.edition == "closed"
    action = wanted.action()
    with service.reading(actor, action, trial_id) as view:
        look_event(view, number)
        content = _kept(view, _name(number, wanted, closed and recorded_for(view, number) is not None))
    content = content or _made(service, actor, action, trial_id, number, wanted, view.row.events)
    if closed:
        with service.disclosing(actor, action, trial_id) as change:
            change.log_read(wanted.logged_as)
    return view.trial, content


def _made(
    service: Service, actor: Actor, action: Action, trial_id: str, number: int, wanted: Edition, as_of: int
) -> bytes:
    from app.reports.board import render_report

    source = _source(service, actor, trial_id, number, wanted)
    name = _name(number, wanted, isinstance(source, ClosedSource) and source.rerandomization is not None)
    content = render_report(source, wanted.format)
    # Under the lock, so that a report with text that has just been redacted is never kept.
    with service.changing(actor, action, trial_id) as view:
        redactions.require_none_since(view.connection, trial_id, as_of)
        looks.add_report(view.connection, trial_id, name, content, _signature(view.key, name, content))
        return _kept(view, name) or content


def _name(number: int, wanted: Edition, rerandomized: bool) -> str:
    return wanted.file_name(number, "-rerandomized" if rerandomized else "")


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
