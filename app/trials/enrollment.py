"""Randomizing a patient: once, in turn, and on record before anyone is told."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

import numpy as np
from pydantic import Field, WithJsonSchema

from app.accounts.permissions import Action, Actor
from app.audit.draws import draws_for, spare_of
from app.audit.events import ParticipantRandomized
from app.common.arrays import Floats
from app.common.errors import Conflict, InvalidInput, listed, quoted
from app.common.model import Model
from app.common.text import Name, Reason
from app.common.times import Moment, timestamp, when
from app.methods.allocator import choose
from app.methods.codec import dump_memo
from app.spec.patients import Patients
from app.spec.trial import Covariates
from app.store import participants
from app.store.participants import ParticipantRow
from app.trials.closures import require_open_arm, require_open_stratum
from app.trials.codes import new_code
from app.trials.data import Periods
from app.trials.participants import Assignment, show_assignment
from app.trials.service import Service, TrialChange

# Checked against the trial's definition, which gives a better message than a type could.
Value = Annotated[object, WithJsonSchema({"type": ["string", "number"]})]


class Manual(Model):
    """An assignment that was made outside the service, during an outage."""

    arm: Name
    reason: Reason
    assigned_at: Moment | None = None


class Enrollment(Model):
    id: Name = Field(description="The participant's id, as text. It is also the idempotency key")
    site: Name | None = Field(None, description="Defaults to the token's site")
    covariates: dict[str, Value] = Field({}, description="Every covariate of the trial")
    manual: Manual | None = Field(None, description="From a statistician only")


@dataclass(frozen=True)
class EnrollmentPreview:
    """What an enrollment would meet now. It tells nothing of the arm that a new participant would get."""

    request: Enrollment  # in the trial's own spelling, with its site filled in
    id_taken: bool = False
    holder: Assignment | None = None  # who has the id, unless they are at a site that the reader may not see
    refusal: Conflict | None = None


def enroll(service: Service, actor: Actor, trial_id: str, request: Enrollment) -> tuple[Assignment, bool]:
    """The assignment, and whether this request made it."""
    with service.changing(actor, _action(request), trial_id) as change:
        site, covariates, manual = _read(change, request)
        row = participants.find(change.connection, trial_id, request.id, change.id_key)
        created, refusal = row is None, None
        if row is None:
            _require_enrolling(change, manual)
            row = assign(change, request.id, site, covariates, manual)
        else:
            try:
                _require_same(row, site, covariates, manual)
            except Conflict as conflict:
                if not (manual and row.manual) or change.assigned(row):
                    raise
                refusal = conflict  # a wrong guess tells of the arm too, so it is logged before it is refused
            change.log_assignment_read(row)
    if refusal:
        raise refusal
    return show_assignment(change, row), created


def check_enrollment(service: Service, actor: Actor, trial_id: str, request: Enrollment) -> EnrollmentPreview:
    """Makes the checks of `enroll`, but assigns nobody and uses no draw. Bad input is raised."""
    with service.disclosing(actor, _action(request), trial_id) as change:
        site, covariates, manual = _read(change, request)
        row = participants.find(change.connection, trial_id, request.id, change.id_key)
        refusal = holder = None
        try:
            if row is None:
                _require_enrolling(change, manual)
                _require_open(change, Patients.one(change.trial, covariates, site), manual)
            else:
                _require_same(row, site, covariates, manual)
        except Conflict as conflict:
            refusal = conflict
        if row and change.visibility.site in (None, row.site):
            change.log_assignment_read(row)
            holder = show_assignment(change, row)
    checked = request.model_copy(update={"site": site, "covariates": covariates, "manual": manual})
    return EnrollmentPreview(checked, row is not None, holder, refusal)


def _action(request: Enrollment) -> Action:
    return Action.ENTER_MANUAL if request.manual else Action.RANDOMIZE


def _read(change: TrialChange, request: Enrollment) -> tuple[str | None, Covariates, Manual | None]:
    site = _site(change, request.site)
    covariates = change.trial.read_covariates(request.covariates)
    return site, covariates, _checked(change, request.manual) if request.manual else None


def _site(change: TrialChange, given: str | None) -> str | None:
    trial = change.trial
    if not trial.sites:
        if given is not None:
            raise InvalidInput("site", "this trial has no sites; leave it out")
        return None
    site = change.visibility.site if given is None else trial.site_choices.label("site", given)
    if site is None:
        raise InvalidInput("site", f"is required; use one of {listed(trial.sites)}")
    change.visibility.require_site(site)
    return site


def _checked(change: TrialChange, manual: Manual) -> Manual:
    if manual.assigned_at and manual.assigned_at > change.at:
        raise InvalidInput("manual.assigned_at", "is in the future")
    return manual.model_copy(update={"arm": change.trial.arm_choices.label("manual.arm", manual.arm)})


def _require_same(
    row: ParticipantRow, site: str | None, covariates: Covariates, manual: Manual | None
) -> None:
    if (row.site, row.covariates) != (site, covariates):
        raise Conflict(
            "participant-differs",
            f"The id {quoted(row.id)} was enrolled with other data. If this is another patient, give them "
            "another id. If it is the same one, the assignment stands: record a covariates_corrected deviation.",
        )
    if manual and not (
        row.manual and row.arm == manual.arm and manual.assigned_at in (None, row.randomized_at)
    ):
        raise Conflict(
            "participant-differs",
            f"{quoted(row.id)} has an assignment already, and it stands. If another treatment was given, "
            "the site records a treatment_received deviation.",
        )


def _require_enrolling(change: TrialChange, manual: Manual | None) -> None:
    """A patient who was assigned during an outage is in the trial, even if it has filled or stopped since."""
    row = change.row
    stopped = row.status in ("paused", "closed")
    if manual and manual.assigned_at and (stopped or row.status == "open"):
        _require_open_at(change, manual.assigned_at)
    elif row.status != "open":
        message = f"The trial is {row.status}; it enrolls only while it is open."
        if manual and stopped:
            message += " If the patient was assigned while it was open, give manual.assigned_at."
        raise Conflict("trial-not-open", message)
    if not manual and row.enrolled >= change.trial.sample_size:
        raise Conflict(
            "sample-size-reached",
            f"The trial has its {change.trial.sample_size:,} participants and enrolls no more.",
        )


def _require_open_at(change: TrialChange, moment: datetime) -> None:
    timeline = change.timeline()
    if not timeline.may_have_enrolled(moment):
        status = timeline.at_time(moment).status
        raise Conflict(
            "trial-not-open",
            f"On {when(moment)} the trial {'had not been opened' if status == 'draft' else f'was {status}'}, "
            "so it enrolled nobody. Check the date and the time zone of manual.assigned_at.",
        )


def _require_open(change: TrialChange, patient: Patients, manual: Manual | None) -> None:
    if manual:
        require_open_arm(change, patient.stratum[0], manual.arm, manual.assigned_at or change.at)
    else:
        require_open_stratum(change, patient.stratum[0])


def assign(
    change: TrialChange, participant: str, site: str | None, covariates: Covariates, manual: Manual | None
) -> ParticipantRow:
    """Assigns a new participant whose site and covariates have been checked."""
    trial, sequence = change.trial, change.row.enrolled + 1
    patient = Patients.one(trial, covariates, site)
    _require_open(change, patient, manual)
    probabilities = _probabilities(change, patient)
    draws = [] if manual else draws_for(change.key, sequence, trial.method)
    arm = (
        np.array([trial.arm_names.index(manual.arm)])
        if manual
        else choose(probabilities, np.array(draws[:1]))
    )
    at = (manual and manual.assigned_at) or change.at
    period = Periods(change, change.allocator).of(sequence, manual is not None, at)
    row = ParticipantRow(
        sequence=sequence,
        id=participant,
        site=site,
        covariates=covariates,
        stratum=trial.stratum_labels[patient.stratum[0]],
        arm=trial.arm_names[arm[0]],
        randomized_at=at,
        code=_unused_code(change) if trial.blinding == "double" else None,
        manual=manual is not None,
        memo=dump_memo(change.allocator.assign(patient, arm, spare_of(draws), period)),
    )
    participants.add(change.connection, trial.id, row)
    change.sequences[participant] = sequence
    change.set(enrolled=sequence)
    change.save_state()
    change.record(
        ParticipantRandomized(
            participant=participant,
            sequence=sequence,
            site=site,
            covariates=covariates,
            stratum=row.stratum,
            code=row.code,
            manual=row.manual,
            assigned_at=timestamp(manual.assigned_at) if manual and manual.assigned_at else None,
            arm=row.arm,
            reason=manual.reason if manual else None,
            probabilities=dict(zip(trial.arm_names, probabilities[:, 0].tolist(), strict=True)),
            draws=draws,
        )
    )
    return row


def _probabilities(change: TrialChange, patient: Patients) -> Floats:
    probabilities = change.allocator.probabilities(patient)
    if not (abs(probabilities.sum() - 1) < 1e-6 and probabilities.min() >= 0):
        raise RuntimeError(f"{change.trial.design.method} gave invalid probabilities")
    return probabilities


def _unused_code(change: TrialChange) -> str:
    while participants.by_code(change.connection, change.row.id, code := new_code()):
        pass
    return code
