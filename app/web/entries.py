"""Events in plain sentences. A sealed fact is told only if the event came with its sealed part."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from app.audit.events import EventType
from app.reports.board.words import written_out
from app.store.chain import Event
from app.web.rendering import shown, when

Fields = dict[str, Any]
_DEVIATIONS = {
    "withdrawn": "{} was withdrawn",
    "ineligible": "{} was found to be ineligible",
    "duplicate": "{} was found to be enrolled twice",
    "treatment_received": "The treatment that {} received was reported",
    "covariates_corrected": "The covariates of {} were corrected",
}
_READS = {
    "audit": "the audit log",
    "bundle": "the audit bundle",
    "export": "the export",
    "state": "the live state",
    "look": "a look",
    "participant": "the record",
}


def _part(template: str, value: object) -> str:
    return "" if value is None else template.format(shown(value))


def _pairs(values: Fields | None) -> str | None:
    return ", ".join(f"{name} {shown(value)}" for name, value in values.items()) if values else None


def _randomized(fields: Fields) -> str:
    how = "assigned by hand" if fields["manual"] else "randomized"
    when_assigned = fields.get("assigned_at") and when(fields["assigned_at"])
    return (
        f"{fields['participant']} was {how}{_part(' to {}', fields.get('arm'))}{_part(' on {}', when_assigned)}"
        f"{_part(', with the code {}', fields['code'])}{_part(' ({})', _pairs(fields['covariates']))}"
    )


def _corrected(fields: Fields) -> str:
    change = "retracted" if fields["retracted"] else "corrected"
    values = _part(" from {}", fields.get("previous")) + _part(" to {}", fields.get("value"))
    return f"The outcome of {fields['participant']} was {change}{values}"


def _deviation(fields: Fields) -> str:
    detail = (
        _pairs(fields.get("covariates"))
        or fields.get("arm")
        or _part("also as {}", fields.get("duplicate_of"))
    )
    return _DEVIATIONS[fields["kind"]].format(fields["participant"]) + _part(": {}", detail or None)


def _look(fields: Fields) -> str:
    final = ", the final one," * fields["final"]
    return (
        f"Look {fields['number']}{final} was taken with {fields['information']:.0%} of the planned outcomes"
    )


def _closed(fields: Fields) -> str:
    if "arm" not in fields:
        return "An arm was closed"
    return f"The arm {fields['arm']} was closed in {_pairs(fields['stratum']) or 'every stratum'}"


def _read(fields: Fields) -> str:
    what = _READS.get(fields["what"], f"the {fields['what']}")
    return f"Unblinded data was read: {what}{_part(' of {}', fields['participant'])}"


def _token(change: str) -> Callable[[Fields], str]:
    return lambda fields: (
        f"The {fields['role']} token “{fields['name']}”{_part(' for the trial {}', fields['trial'])} was {change}"
    )


def _job(change: str) -> Callable[[Fields], str]:
    return lambda fields: f"A {fields['kind']}{_part(' for the trial {}', fields['trial'])} was {change}"


class Kind(NamedTuple):
    label: str
    sentence: Callable[[Fields], str]


TRIAL_KINDS: dict[EventType, Kind] = {
    "participant_randomized": Kind("Assignment", _randomized),
    "outcome_recorded": Kind(
        "Outcome",
        lambda fields: (
            f"The outcome of {fields['participant']} was recorded{_part(': {}', fields.get('value'))}"
        ),
    ),
    "outcome_corrected": Kind("Outcome corrected", _corrected),
    "deviation_recorded": Kind("Deviation", _deviation),
    "participant_unblinded": Kind(
        "Emergency unblinding",
        lambda fields: f"The arm of {fields['participant']} was revealed{_part(': {}', fields.get('arm'))}",
    ),
    "unblinded_read": Kind("Unblinded read", _read),
    "look_taken": Kind("Look", _look),
    "rerandomization_recorded": Kind(
        "Re-randomization test", "A re-randomization test of look {look} was recorded".format_map
    ),
    "arm_closed": Kind("Arm closed", _closed),
    "site_added": Kind("Site added", "The site {site} was added".format_map),
    "trial_created": Kind("Trial defined", "The trial was defined as a draft".format_map),
    "trial_updated": Kind("Draft changed", "The draft's definition was changed".format_map),
    "trial_opened": Kind(
        "Trial opened", "The trial was opened, which fixed its definition and key".format_map
    ),
    "status_changed": Kind("Status changed", "The trial went from {previous_status} to {status}".format_map),
}
SERVICE_KINDS: dict[EventType, Kind] = {
    "token_created": Kind("Token issued", _token("issued")),
    "token_revoked": Kind("Token revoked", _token("revoked")),
    "signed_in": Kind("Sign-in", "A console session was started".format_map),
    "job_submitted": Kind("Job submitted", _job("submitted")),
    "job_cancelled": Kind("Job cancelled", _job("cancelled")),
    "backup_restored": Kind(
        "Backup restored",
        lambda fields: f"The service was restored from a backup of {when(fields['backup_created_at'])}",
    ),
    "master_key_rotated": Kind("Master key replaced", "The master key was replaced".format_map),
}
_KINDS: dict[Any, Kind] = TRIAL_KINDS | SERVICE_KINDS
_NOTABLE = (
    "outcome_corrected",
    "deviation_recorded",
    "participant_unblinded",
    "arm_closed",
    "backup_restored",
)


@dataclass(frozen=True)
class Entry:
    event: Event
    label: str
    sentence: str
    time: str = "–"
    by: str = "–"
    site: str | None = None
    reason: str | None = None
    notable: bool = True

    @property
    def parts(self) -> dict[str, str | None]:
        """Each part as JSON; None if it is sealed."""
        event = self.event
        return {
            "Actor": _json(event.actor),
            "Public part": _json(event.data),
            "Sealed part": _json(event.sealed),
        }


def _json(document: object) -> str | None:
    return None if document is None else json.dumps(document, indent=2, ensure_ascii=False)


def entry_of(event: Event) -> Entry:
    """An event that was tampered with can have any shape, and the auditor must still be able to read it."""
    try:
        return _told(event)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return Entry(
            event, written_out(event.type), "This event does not have the form that the service writes."
        )


def _told(event: Event) -> Entry:
    fields = {**(event.sealed or {}), **event.data, "participant": event.participant}
    kind, actor, manual = _KINDS[event.type], event.actor, bool(fields.get("manual"))
    return Entry(
        event,
        label="Manual assignment" if manual else kind.label,
        sentence=f"{kind.sentence(fields)}.",
        time=when(event.at),
        by=f"{actor['name']} ({actor['role']}){_part(' for {}', actor['on_behalf_of'])}",
        site=fields.get("site"),
        reason=fields.get("reason"),
        notable=manual or event.type in _NOTABLE,
    )
