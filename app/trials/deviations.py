"""What went wrong with a participant, and emergency unblinding. Neither changes an assignment."""

from datetime import datetime
from typing import Any

from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.audit.events import DeviationKind, DeviationRecorded, ParticipantUnblinded
from app.common.errors import InvalidInput, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name, Reason
from app.common.times import timestamp
from app.store import participants
from app.store.participants import ParticipantRow
from app.trials.codes import read_code
from app.trials.enrollment import Value
from app.trials.participants import Deviation, visible_deviation
from app.trials.service import Service, TrialChange

MAX_DEVIATIONS = 100
_BELONGS_TO: dict[str, DeviationKind] = {
    "covariates": "covariates_corrected",
    "arm": "treatment_received",
    "code": "treatment_received",
    "duplicate_of": "duplicate",
}


class DeviationReport(Model):
    participant: Name
    kind: DeviationKind
    reason: Reason
    covariates: dict[str, Value] | None = Field(None, description="`covariates_corrected`: the right values")
    arm: Name | None = Field(None, description="`treatment_received`: the arm that was given, if it is known")
    code: Name | None = Field(None, description="`treatment_received`: the code of the kit that was given")
    duplicate_of: Name | None = Field(None, description="`duplicate`: the same person's other id")


class DeviationReply(Deviation, TrialScoped):
    participant: str


class UnblindingRequest(Model):
    participant: Name
    reason: Reason


class Unblinding(TrialScoped):
    participant: str
    arm: str
    at: datetime


def record_deviation(
    service: Service, actor: Actor, trial_id: str, report: DeviationReport
) -> tuple[DeviationReply, bool]:
    """The deviation, and whether it is new. A repeat of the latest one of its kind adds nothing."""
    with service.changing(actor, Action.RECORD, trial_id) as change:
        row = change.participant(report.participant)
        details = {"kind": report.kind, "reason": report.reason, **_details(change, row, report)}
        stored = next((found for found in reversed(row.deviations) if found["kind"] == report.kind), None)
        created = stored is None or stored != details | {"at": stored["at"]}
        if stored is None or created:
            stored = _add(change, row, details)
    shown = visible_deviation(change.visibility, stored)
    return DeviationReply(**shown, participant=row.id, rehearsal=change.trial.rehearsal), created


def _add(change: TrialChange, row: ParticipantRow, details: dict[str, Any]) -> dict[str, Any]:
    change.require_unlocked()
    if len(row.deviations) >= MAX_DEVIATIONS:
        raise InvalidInput("participant", f"has {MAX_DEVIATIONS} deviations, which is the limit")
    change.record(DeviationRecorded(participant=row.id, site=row.current_site, **details))
    row.deviations.append(details | {"at": timestamp(change.at)})
    change.save_participants([row], ["deviations"])
    return row.deviations[-1]


def _details(change: TrialChange, row: ParticipantRow, report: DeviationReport) -> dict[str, Any]:
    for name, kind in _BELONGS_TO.items():
        if getattr(report, name) is not None and report.kind != kind:
            raise InvalidInput(name, f"belongs to the kind {kind}; leave it out")
    if report.kind == "covariates_corrected":
        if not report.covariates:
            raise InvalidInput("covariates", "is required; give the right value of each one that was wrong")
        return {"covariates": change.trial.read_covariates(report.covariates, partial=True)}
    if report.code is not None:
        return _kit(change, report.code, report.arm)
    if report.arm is not None:
        return {"arm": change.trial.arm_choices.label("arm", report.arm)}
    if report.duplicate_of is not None:
        other = participants.find(change.connection, change.row.id, report.duplicate_of, change.id_key)
        if other is None or other.sequence == row.sequence:
            raise InvalidInput("duplicate_of", "must be the id of another participant of this trial")
        return {"duplicate_of": other.id}
    return {}


def _kit(change: TrialChange, code: str, arm: str | None) -> dict[str, Any]:
    if arm is not None:
        raise InvalidInput("arm", "give the arm or the code, not both")
    owner = participants.by_code(change.connection, change.row.id, read_code(code))
    if owner is None:
        raise InvalidInput("code", f"{quoted(code)} is not a code of this trial")
    return {"code": owner.code, "arm": owner.arm}


def unblind(service: Service, actor: Actor, trial_id: str, request: UnblindingRequest) -> Unblinding:
    """Works in every status, since a patient's safety may depend on it. Each request is logged."""
    with service.changing(actor, Action.UNBLIND, trial_id) as change:
        row = change.participant(request.participant)
        change.record(
            ParticipantUnblinded(
                participant=row.id,
                site=row.current_site,
                issued_by=change.issuer(),
                reason=request.reason,
                arm=row.arm,
            )
        )
        row.unblinded_at = row.unblinded_at or change.at
        change.save_participants([row], ["unblinded_at"])
    return Unblinding(participant=row.id, arm=row.arm, at=change.at, rehearsal=change.trial.rehearsal)
