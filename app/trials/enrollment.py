"""Randomizing a patient: once, in turn, and on record before anyone is told."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, WithJsonSchema

from app.accounts.permissions import Action, Actor
from app.audit.draws import draws_for, spare_of
from app.audit.events import ParticipantRandomized
from app.audit.replay import LATEST
from app.common.arrays import Floats
from app.common.errors import Conflict, InvalidInput, quoted
from app.common.model import Model
from app.common.text import Name, Reason
from app.common.times import Moment, timestamp, when
from app.methods.allocator import choose
from app.methods.codec import dump_memo
from app.protocol.conduct import Answers, read_answers, unmet
from app.spec.patients import Patients
from app.spec.trial import Covariates
from app.store import events, lookalikes, participants
from app.store.events import EventFilter
from app.store.participants import ParticipantRow
from app.trials.closures import require_open_arm, require_open_stratum
from app.trials.codes import new_code
from app.trials.data import Periods
from app.trials.entry_checks import lookalike_warnings, manual_warnings, require_admissible, require_site_open
from app.trials.participants import Assignment, Participant, show_assignment, show_participant
from app.trials.roster import person_in
from app.trials.service import Service, TrialChange
from app.trials.sites import acting_site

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
    eligibility: Answers = Field(
        default_factory=dict, description="True for yes and false for no, to each of the trial's questions"
    )
    manual: Manual | None = Field(None, description="From a statistician only")


@dataclass(frozen=True)
class EnrollmentPreview:
    """What an enrollment would meet now. It tells nothing of the arm that a new participant would get."""

    request: Enrollment  # in the trial's own spelling, with its site filled in
    id_taken: bool
    holder: Participant | None  # who has the id, unless they are at a site that the reader may not see
    refusal: Conflict | None
    warnings: list[str]


class _Entry(NamedTuple):
    """An enrollment that was read against the trial's definition."""

    id: str
    site: str | None
    covariates: Covariates
    eligibility: Answers
    manual: Manual | None


def enroll(service: Service, actor: Actor, trial_id: str, request: Enrollment) -> tuple[Assignment, bool]:
    """The assignment, and whether this request made it."""
    with service.changing(actor, _action(request), trial_id) as change:
        entry = _read(change, request)
        row, resembles = _look_up(change, entry.id)
        created, refusal = row is None, None
        if row is None:
            _require_enrolling(change, entry)
            row = assign(change, entry.id, entry.site, entry.covariates, entry.manual, entry.eligibility)
        else:
            try:
                _require_same(change, row, entry)
            except Conflict as conflict:
                if not (entry.manual and row.manual) or change.assigned(row):
                    raise
                refusal = conflict  # a wrong guess tells of the arm too, so it is logged before it is refused
            change.log_assignment_read(row)
        warnings = _warnings(change, entry._replace(id=row.id), resembles, row.sequence, row.randomized_at)
    if refusal:
        raise refusal
    return show_assignment(change, row, warnings), created


def check_enrollment(service: Service, actor: Actor, trial_id: str, request: Enrollment) -> EnrollmentPreview:
    """Makes the checks of `enroll`, but assigns nobody and uses no draw. Bad input is raised."""
    with service.disclosing(actor, _action(request), trial_id) as change:
        entry = _read(change, request)
        row, resembles = _look_up(change, entry.id)
        refusal, holder, warnings = None, None, []
        try:
            if row is None:
                _require_enrolling(change, entry)
                _require_open(change, Patients.one(change.trial, entry.covariates, entry.site), entry.manual)
                at = (entry.manual and entry.manual.assigned_at) or change.at
                warnings = _warnings(change, entry, resembles, change.row.enrolled + 1, at)
            else:
                _require_same(change, row, entry)
        except Conflict as conflict:
            refusal = conflict
        if row and change.visibility.site in (None, row.current_site):
            change.log_assignment_read(row)
            holder = show_participant(change, row)
    return EnrollmentPreview(
        request.model_copy(update=entry._asdict()), row is not None, holder, refusal, warnings
    )


def who_enrolled(service: Service, actor: Actor, trial_id: str, participant: str) -> str:
    with service.disclosing(actor, Action.READ_PARTICIPANTS, trial_id) as view:
        wanted = EventFilter([ParticipantRandomized.type_name], view.participant(participant).id)
        found = events.page(view.connection, trial_id, wanted, 0, LATEST, 1)
    return person_in(found[0].actor) if found else "–"


def _action(request: Enrollment) -> Action:
    return Action.ENTER_MANUAL if request.manual else Action.RANDOMIZE


def _read(change: TrialChange, request: Enrollment) -> _Entry:
    return _Entry(
        request.id,
        acting_site(change, request.site),
        change.trial.read_covariates(request.covariates),
        read_answers(change.trial.questions, request.eligibility, partial=request.manual is not None),
        _checked(change, request.manual) if request.manual else None,
    )


def _look_up(change: TrialChange, participant: str) -> tuple[ParticipantRow | None, bool]:
    """Who has the id, and whether any id is like it. For nearly every new id, the first query answers both."""
    connection, trial_id, id_key = change.connection, change.row.id, change.id_key
    resembles = lookalikes.exist(connection, trial_id, participant)
    row = participants.find(connection, trial_id, participant, id_key) if resembles or id_key else None
    return row, resembles


def _warnings(change: TrialChange, entry: _Entry, resembles: bool, sequence: int, at: datetime) -> list[str]:
    """They follow from what came before the enrollment, so a retry gets the same."""
    found = lookalike_warnings(change, entry.id, sequence) if resembles else []
    return found + (
        manual_warnings(change, entry.id, entry.site, entry.eligibility, at) if entry.manual else []
    )


def _checked(change: TrialChange, manual: Manual) -> Manual:
    if manual.assigned_at and manual.assigned_at > change.at:
        raise InvalidInput("manual.assigned_at", "is in the future")
    return manual.model_copy(update={"arm": change.trial.arm_choices.label("manual.arm", manual.arm)})


def _require_same(change: TrialChange, row: ParticipantRow, entry: _Entry) -> None:
    manual = entry.manual
    if change.visibility.site == row.site != row.current_site:
        raise Conflict(
            "participant-transferred",
            f"{quoted(row.id)} was enrolled, and has since been transferred to another site. "
            "The assignment stands. If this is another patient, give them another id.",
        )
    if row.site != entry.site == row.current_site:
        raise Conflict(
            "participant-differs",
            f"{quoted(row.id)} was enrolled at another site and transferred to this one. The assignment stands. "
            "If this is another patient, give them another id.",
        )
    if (row.site, row.covariates) != (entry.site, entry.covariates):
        raise Conflict(
            "participant-differs",
            f"The id {quoted(row.id)} was enrolled with other data. If this is another patient, give them "
            "another id. If it is the same one, the assignment stands: record a covariates_corrected deviation.",
        )
    if not manual and unmet(change.trial.questions, entry.eligibility):
        raise Conflict(
            "participant-differs",
            f"The id {quoted(row.id)} is enrolled already. If this is another patient, they are not eligible. "
            "If it is the same one, the assignment stands: record an ineligible deviation.",
        )
    if manual and not (
        row.manual and row.arm == manual.arm and manual.assigned_at in (None, row.randomized_at)
    ):
        raise Conflict(
            "participant-differs",
            f"{quoted(row.id)} has an assignment already, and it stands. If another treatment was given, "
            "the site records a treatment_received deviation.",
        )


def _require_enrolling(change: TrialChange, entry: _Entry) -> None:
    """A patient who was assigned during an outage is in the trial, even if it has filled or stopped since."""
    row, manual = change.row, entry.manual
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
    if not manual:
        require_site_open(change, entry.site)
        require_admissible(change, entry.id, entry.eligibility)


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
    change: TrialChange,
    participant: str,
    site: str | None,
    covariates: Covariates,
    manual: Manual | None,
    answers: Answers | None = None,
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
            eligibility=answers or None,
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
