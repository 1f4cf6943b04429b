"""Randomizing a patient: once, in turn, and on record before anyone is told."""

from typing import Annotated

import numpy as np
from pydantic import Field, WithJsonSchema

from app.definition.errors import InvalidInput, listed, quoted
from app.definition.model import Model
from app.definition.outline import Covariates
from app.definition.patients import Patients
from app.definition.text import Name
from app.methods.allocator import choose
from app.methods.codec import dump_memo
from app.store import participants
from app.store.participants import ParticipantRow
from app.trials.access import Action, Actor
from app.trials.draws import draws_for
from app.trials.errors import Conflict
from app.trials.participants import Assignment, show_assignment
from app.trials.service import Service, TrialChange

# Checked against the trial's definition, which gives a better message than a type could.
Value = Annotated[object, WithJsonSchema({"type": ["string", "number"]})]


class Enrollment(Model):
    id: Name = Field(description="The participant's id, as text. It is also the idempotency key")
    site: Name | None = Field(None, description="Defaults to the token's site")
    covariates: dict[str, Value] = Field({}, description="Every covariate of the trial")


def enroll(service: Service, actor: Actor, trial_id: str, request: Enrollment) -> tuple[Assignment, bool]:
    """The assignment, and whether this request made it."""
    with service.changing(actor, Action.ENROLL, trial_id) as change:
        site = _site(change, request.site)
        covariates = change.trial.read_covariates(request.covariates)
        row = participants.find(change.connection, trial_id, request.id)
        created = row is None
        if row is None:
            _require_enrolling(change)
            row = _randomize(change, request.id, site, covariates)
        elif (row.site, row.covariates) != (site, covariates):
            raise Conflict(
                "participant-differs",
                f"The id {quoted(request.id)} was enrolled with other data. If this is another patient, "
                "give them another id; if it is the same one, the first assignment stands.",
            )
    return show_assignment(change, row), created


def _site(change: TrialChange, given: str | None) -> str | None:
    trial = change.trial
    if not trial.sites:
        if given is not None:
            raise InvalidInput("site", "this trial has no sites; leave it out")
        return None
    site = change.sight.site if given is None else trial.site_choices.label("site", given)
    if site is None:
        raise InvalidInput("site", f"is required; use one of {listed(trial.sites)}")
    change.sight.require_site(site)
    return site


def _require_enrolling(change: TrialChange) -> None:
    if change.row.status != "open":
        raise Conflict(
            "trial-not-open", f"The trial is {change.row.status}; it enrolls only while it is open."
        )
    if change.row.enrolled >= change.trial.sample_size:
        raise Conflict(
            "sample-size-reached",
            f"The trial has its {change.trial.sample_size:,} participants and enrolls no more.",
        )


def _randomize(
    change: TrialChange, participant: str, site: str | None, covariates: Covariates
) -> ParticipantRow:
    trial, sequence = change.trial, change.row.enrolled + 1
    patient = Patients.one(trial, covariates, site)
    probabilities = change.allocator.probabilities(patient)
    if not (abs(probabilities.sum() - 1) < 1e-6 and probabilities.min() >= 0):
        raise RuntimeError(f"{trial.design.method} gave invalid probabilities")
    draws = draws_for(change.key, sequence, trial.method)
    arm = choose(probabilities, np.array(draws[:1]))
    memo = change.allocator.assign(patient, arm, np.array(draws[1:]) if draws[1:] else None)

    stratum = trial.stratum_labels[patient.stratum[0]]
    row = ParticipantRow(
        sequence, participant, site, covariates, stratum, trial.arm_names[arm[0]], change.at, dump_memo(memo)
    )
    participants.add(change.connection, trial.id, row)
    change.set(enrolled=sequence)
    change.save_state()
    change.record(
        "participant_randomized",
        participant,
        sequence=sequence,
        site=site,
        covariates=covariates,
        stratum=stratum,
        arm=row.arm,
        probabilities=dict(zip(trial.arm_names, probabilities[:, 0].tolist(), strict=True)),
        draws=draws,
    )
    return row
