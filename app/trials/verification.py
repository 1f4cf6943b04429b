"""Verification inside the service, which also compares what is stored with the log."""

from dataclasses import replace
from datetime import datetime
from functools import partial

import numpy as np
from cryptography.fernet import InvalidToken
from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor
from app.analysis.frozen import stored_digest
from app.audit import draws
from app.audit.events import (
    ALLOCATION_EVENTS,
    CalibrationApplied,
    DeviationRecorded,
    LookTaken,
    OutcomeCorrected,
    OutcomeEvent,
    ParticipantRandomized,
    ParticipantTransferred,
    ParticipantUnblinded,
)
from app.audit.payload import payload_of
from app.audit.replay import LATEST, Replay
from app.audit.verification.findings import Verification
from app.audit.verification.log import LogCheck
from app.audit.verification.probabilities import TOLERANCE
from app.common.arrays import Array
from app.methods.codec import load_memo, load_state, named_arrays
from app.protocol.calibration import CalibrationRun, design_differences
from app.protocol.trial import Trial
from app.store import events, jobs, looks, participants, redactions, trials
from app.store.chain import Event, digest
from app.store.events import EventFilter
from app.store.participants import ParticipantFilter, ParticipantRow
from app.store.trials import TrialRow
from app.trials.service import Service, find_trial


def verify_trial(service: Service, actor: Actor, trial_id: str) -> Verification:
    """Every check runs whoever asks, since the findings tell nothing of arms. It writes nothing."""
    actor.require(Action.READ_LOG, trial_id)
    with service.database.snapshot() as connection:
        row = find_trial(connection, trial_id)
        keys = _keys(service, row)
        check = LogCheck(sealed=True, keys=keys).run(
            partial(events.stream, connection, trial_id, EventFilter(), LATEST)
        )
        if check.validator.phase.key_commitment is not None:
            check.findings.require(
                keys, "key_commitment", None, "The stored key is missing or cannot be decrypted."
            )
        _check_trial(connection, row, check)
        replay = _check_state(connection, row, check)
        _check_participants(connection, row, check, replay)
        _check_former_ids(service, connection, row, check)
        _check_looks(connection, row, check)
        _check_calibrations(connection, row, check)
    return check.report()


def _keys(service: Service, row: TrialRow) -> list[bytes]:
    try:
        return draws.split_keys(service.master_key.decrypt(row.encrypted_key)) if row.encrypted_key else []
    except InvalidToken:
        return []


def _check_trial(connection: Connection, row: TrialRow, check: LogCheck) -> None:
    require, validator, end = check.findings.require, check.validator, check.end
    parting = min(row.events, end.events) + 1 if row.events != end.events else None
    message = "The log does not end where the trial's record says: events were added, removed or rewritten."
    require((row.events, row.head) == (end.events, end.head), "stored_state", parting, message)
    if check.keys:
        message = "The log's head was not signed by the service: it was rewritten in the database."
        require(row.head_signature == draws.signature(check.keys[-1], row.head), "signature", None, message)
    with check.findings.reading("stored_state", None, "The stored definition"):
        assert validator.trial is not None
        stored_digest, document = trials.definition(connection, row.id)
        same = (
            stored_digest == digest(document)
            and validator.trial.load(document).document() == validator.trial.document()
        )
        require(
            same and validator.trial.id == row.id,
            "stored_state",
            None,
            "The stored definition differs from the log.",
        )
    same = (row.status, row.enrolled) == (validator.phase.status, len(validator.enrolled))
    require(same, "stored_state", None, "The stored status or number enrolled differs from the log.")
    same = row.paused_sites == (sorted(validator.phase.paused_sites) or None)
    require(same, "stored_state", None, "The stored paused sites differ from the log.")


def _check_former_ids(service: Service, connection: Connection, row: TrialRow, check: LogCheck) -> None:
    replaced = check.redactions.replaced
    usable = row.encrypted_id_key is not None and service.master_key.opens(row.encrypted_id_key)
    same = redactions.former_ids_by_sequence(connection, row.id) == replaced and (usable or not replaced)
    message = (
        "The digests of replaced ids, or their key, differ from the log: an old id could be enrolled again."
    )
    check.findings.require(same, "stored_participants", None, message)


def _check_calibrations(connection: Connection, row: TrialRow, check: LogCheck) -> None:
    for event in events.stream(connection, row.id, EventFilter([CalibrationApplied.type_name]), LATEST):
        with check.findings.reading("stored_state", event.number, "The calibration's job"):
            applied = CalibrationApplied.read(event).calibration()
            job = jobs.find(connection, applied.run.job)
            same = (
                job is not None
                and CalibrationRun.of(job.id, job.result) == applied.run
                and not design_differences(Trial.load(job.request["trial"]), applied.trial)
            )
            message = "The calibration's job is missing, or has another design or result than the log says."
            check.findings.require(same, "stored_state", event.number, message)


def _check_looks(connection: Connection, row: TrialRow, check: LogCheck) -> None:
    for event in events.stream(connection, row.id, EventFilter([LookTaken.type_name]), LATEST):
        with check.findings.reading("looks", event.number):
            look = LookTaken.read(event)
            stored = looks.statistics(connection, row.id, look.number) or ""
            same = stored_digest(stored) == look.statistics_digest
            check.findings.require(
                same, "looks", event.number, "The look's stored statistics differ from the log."
            )


def _check_state(connection: Connection, row: TrialRow, check: LogCheck) -> Replay | None:
    if check.validator.trial is None or check.validator.phase.key_commitment is None:
        return None
    with check.findings.reading("stored_state", None, "The log or the stored state"):
        replay = Replay(check.validator.trial, check.recomputation.corrections)
        replay.run(events.stream(connection, row.id, EventFilter(ALLOCATION_EVENTS), LATEST))
        stored, expected = (
            named_arrays(load_state(row.state or b"", replay.trial.method.spec.outcome)),
            named_arrays(replay.allocator.state),
        )
        if "open" in stored and "groups.keys" not in stored:
            # Version 0.1.0 kept no tally by period, and the analysis then replays the log.
            expected = {name: array for name, array in expected.items() if not name.startswith("group")}
        same = stored.keys() == expected.keys() and all(
            _close(stored[name], expected[name]) for name in stored
        )
        check.findings.require(same, "stored_state", None, "The method's stored state differs from the log.")
        return replay
    return None


def _close(stored: Array | None, expected: Array | None) -> bool:
    if stored is None or expected is None:
        return stored is expected
    # Tight in relative terms, so that one patient in a million still shows.
    return stored.shape == expected.shape and bool(
        np.allclose(stored, expected, TOLERANCE / 10, TOLERANCE, True)
    )


def _check_participants(
    connection: Connection, trial: TrialRow, check: LogCheck, replay: Replay | None
) -> None:
    findings, after, count = check.findings, 0, 0
    while rows := participants.page(connection, trial.id, ParticipantFilter(), after, participants.PAGE):
        histories = events.about(connection, trial.id, [row.id for row in rows])
        misfiled = {row.sequence for row in participants.misfiled(connection, trial.id, rows)}
        for row in rows:
            what = f"The stored participant number {row.sequence}"
            with findings.reading("stored_participants", None, what):
                logged = _as_logged(histories.get(row.id, []))
                same = row.sequence not in misfiled and replace(row, memo=None) == logged
                if replay is not None:
                    waiting = replay.waiting.get(row.id)
                    same = same and _close(load_memo(row.memo), waiting.memo if waiting else None)
                findings.require(same, "stored_participants", None, f"{what} differs from the log.")
        after, count = rows[-1].sequence, count + len(rows)
    message = "The number of stored participants differs from the log."
    findings.require(count == len(check.validator.enrolled), "stored_participants", None, message)


def _as_logged(history: list[Event]) -> ParticipantRow | None:
    row = None
    for event in history:
        payload, at = payload_of(event), datetime.fromisoformat(event.at)
        if isinstance(payload, ParticipantRandomized):
            names = ("sequence", "site", "covariates", "stratum", "arm", "code", "manual")
            at = datetime.fromisoformat(payload.assigned_at or event.at)
            fields = {name: getattr(payload, name) for name in names}
            row = ParticipantRow(id=payload.participant, randomized_at=at, **fields)
        elif row is None:
            return None
        elif isinstance(payload, OutcomeEvent):
            row.set_value(
                payload.outcome, payload.value, None if isinstance(payload, OutcomeCorrected) else at
            )
        elif isinstance(payload, DeviationRecorded):
            fields = {
                name: value for name, value in vars(payload).items() if name not in ("participant", "site")
            }
            row.deviations.append(fields | {"at": event.at})
        elif isinstance(payload, ParticipantTransferred):
            row.transferred_to = payload.site
        elif isinstance(payload, ParticipantUnblinded):
            row.unblinded_at = row.unblinded_at or at
    return row
