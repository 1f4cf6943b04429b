"""The checks that need only the log, and the trial's keys if they are at hand."""

from collections.abc import Sequence

import numpy as np

from app.audit import draws
from app.audit.events import (
    BackupRestored,
    CalibrationApplied,
    DefinitionEvent,
    ParticipantRandomized,
    ParticipantTransferred,
    ScreeningRecorded,
    SiteStatusChanged,
    StatusChanged,
    TrialCreated,
    TrialOpened,
)
from app.audit.payload import EVENT_TYPES, TimelineEvent, payload_of
from app.audit.verification.findings import MAX_PROBLEMS, Findings, Verification
from app.audit.verification.probabilities import Log, Recomputation
from app.audit.verification.redactions import RedactionCheck
from app.common.text import fold
from app.methods.allocator import choose
from app.protocol.calibration import calibrated_design, with_level
from app.protocol.timeline import NEXT_STATUSES, UNDEFINED
from app.protocol.trial import Trial
from app.spec.patients import Patients
from app.store.chain import VERSION, Chain, Event, digest, hash_of, seal_of


class LogValidator:
    def __init__(self) -> None:
        self.phase = UNDEFINED  # only the latest of the timeline, since a forged log can have any number
        self.trial: Trial | None = None  # that phase's
        self.enrolled: set[str] = set()  # folded ids

    def check(self, event: Event) -> str | None:
        """Follows one more event, and says what is wrong with it, if anything."""
        payload, before = payload_of(event), self.phase.status
        if event.type not in EVENT_TYPES:
            return "Its type is not known to this version of Urnwise."
        if isinstance(payload, TrialCreated) != (self.trial is None):
            return "A log starts with trial_created, and has it only once."
        if before == "locked" and not payload.allowed_after_lock:
            return "It changes a trial that was locked."
        if isinstance(payload, DefinitionEvent) and before != "draft":
            return "It redefines a trial that was open."
        defined = self.trial
        if isinstance(payload, TimelineEvent):
            phase = payload.phase_after(self.phase, event)
            self.phase, self.trial = phase, phase.trial
        assert self.trial is not None
        match payload:
            case TrialOpened():
                if (payload.method_version, payload.draw_version) != (
                    self.trial.method.version,
                    draws.VERSION,
                ):
                    return "The trial was opened by a newer version of Urnwise; verify it with that one."
            case CalibrationApplied():
                if payload.design_digest != digest(calibrated_design(payload.definition)):
                    return "The calibration is of another design than the trial's."
                assert defined is not None
                if with_level(defined, payload.nominal_alpha).document() != self.trial.document():
                    return "It must give the draft the calibration's level, and change nothing else."
            case StatusChanged():
                if before == "draft" or payload.status not in NEXT_STATUSES[before]:
                    return "The trial could not change to this status."
            case BackupRestored():
                if payload.key_commitment and before in ("draft", "locked"):
                    return "It gives a new key to a trial that was a draft or locked."
            case SiteStatusChanged() | ParticipantTransferred():
                if payload.site not in self.trial.sites:
                    return "It names a site that the trial does not have."
            case ScreeningRecorded():
                if payload.category not in self.trial.screening_categories:
                    return "Its category is not one of the trial's."
            case ParticipantRandomized():
                return self._randomized(self.trial, payload)
        if event.participant is not None and fold(event.participant) not in self.enrolled:
            return "It is about a participant who was not enrolled."
        return None

    def _randomized(self, trial: Trial, new: ParticipantRandomized) -> str | None:
        participant, status = fold(new.participant or ""), self.phase.status
        if participant in self.enrolled:
            return "The participant was enrolled before."
        self.enrolled.add(participant)
        if new.sequence != len(self.enrolled) or (new.sequence > trial.sample_size and not new.manual):
            return "Its sequence number is not the next one within the sample size."
        if status == "draft" or (status != "open" and not new.manual):
            return "The trial was not open."
        if new.site in self.phase.paused_sites and not new.manual:
            return "Its site was paused."
        if (new.eligibility or {}) != {one.name: one.must_be for one in trial.questions} and not new.manual:
            return "Its answers do not make the patient eligible."
        patient = Patients.one(trial, trial.read_covariates(new.covariates), new.site)
        if new.stratum != trial.stratum_labels[patient.stratum[0]]:
            return "Its stratum does not follow from its covariates."
        return None


class LogCheck:
    def __init__(self, sealed: bool, keys: Sequence[bytes] = (), noted_head: str | None = None) -> None:
        """`keys` are in the order in which the log commits to them."""
        self.sealed, self.keys, self._noted_head = sealed, keys, noted_head
        self._unused_keys = iter(keys)
        self._key: bytes | None = None  # the one that gave the draws at this point of the log
        self.findings, self.validator, self.end = Findings(), LogValidator(), Chain()
        self.recomputation = Recomputation()
        self.redactions = RedactionCheck(self.findings, sealed)
        self._objections = 0

    @np.errstate(all="ignore")  # forged numbers overflow; what comes of them fails its check
    def run(self, log: Log) -> "LogCheck":
        findings, head_seen = self.findings, False
        findings.ran("chain", "order")
        for event in log():
            self._read(event)
            head_seen |= event.hash == self._noted_head
        self.redactions.finish()
        findings.require(self.end.events, "chain", None, "The log is empty.")
        if self._noted_head is not None:
            message = "No event has the head that was noted: the log was cut short or rewritten since."
            findings.require(head_seen, "head", None, message)
        if self.sealed and self.keys:
            message = "There is a key that no event commits to."
            findings.require(next(self._unused_keys, None) is None, "key_commitment", None, message)
        if self.sealed and self.validator.trial:
            with findings.reading("probabilities", None, "The log"):
                self.recomputation.check(self.validator.trial, log, findings)
        return self

    def report(self) -> Verification:
        trial = self.validator.trial
        head = ascii(self.end.head[:64])[1:-1]  # a forged one can be any text
        result = self.findings.report(self.end.events, head, trial is not None and trial.rehearsal)
        result.redactions, result.vouched = self.redactions.numbers, self.redactions.vouched()
        return result

    def _read(self, event: Event) -> None:
        require, reading, number = self.findings.require, self.findings.reading, event.number
        expected = self.end.events + 1
        if require(
            number == expected, "chain", min(number, expected), "An event is missing or out of place here."
        ):
            require(
                event.previous == self.end.head, "chain", number, "It does not follow the event before it."
            )
        self.end = Chain(number, event.hash)
        require(
            1 <= event.version <= VERSION,
            "chain",
            number,
            "Its format is newer than this version of Urnwise.",
        )
        with reading("chain", number):
            self.redactions.compare(event, "hash", hash_of(vars(event)))
        self._follow(event)
        with reading("chain", number):
            self.redactions.follow(event)
        if self.sealed:
            self.findings.ran("seals")
            with reading("seals", number):
                assert event.sealed is not None
                self.redactions.compare(event, "seal", seal_of(vars(event)))
            with reading("probabilities", number):
                self._read_sealed(event)
        else:
            message = "It has a sealed part, which the manifest denies and which was therefore not checked."
            require(event.sealed is None, "chain", number, message)

    def _follow(self, event: Event) -> None:
        # A forged event can cost a whole definition's parsing, and no further objection would be shown.
        if self._objections < MAX_PROBLEMS:
            holds = False
            with self.findings.reading("order", event.number):
                objection = self.validator.check(event)
                holds = self.findings.require(objection is None, "order", event.number, objection or "")
            self._objections += not holds

    def _read_sealed(self, event: Event) -> None:
        if self.validator.trial is None:
            return
        payload = payload_of(event)
        self.recomputation.note(self.validator.phase, event, payload)
        if isinstance(payload, ParticipantRandomized):
            self._check_arm(self.validator.trial, event, payload)
        elif self.keys and (
            isinstance(payload, TrialOpened)
            or (isinstance(payload, BackupRestored) and payload.key_commitment)
        ):
            self._take_next_key(event, payload.key_commitment)

    def _take_next_key(self, event: Event, commitment: str | None) -> None:
        self.findings.ran("draws")
        self._key = next(self._unused_keys, None)
        holds = self._key is not None and draws.commitment(self._key) == commitment
        message = "The key is not the one committed to here."
        self.findings.require(holds, "key_commitment", event.number, message)

    def _check_arm(self, trial: Trial, event: Event, new: ParticipantRandomized) -> None:
        require = self.findings.require
        if new.manual:
            # A rule of the log's format: a later change of permissions must not fault an old log.
            holds = new.draws == [] and event.actor["role"] == "statistician"
            require(
                holds,
                "probabilities",
                event.number,
                "A manual assignment is a statistician's, and has no draw.",
            )
            return
        probabilities = np.array([[new.probabilities[arm]] for arm in trial.arm_names], dtype=float)
        (arm,) = choose(probabilities, np.array([new.draws[0]], dtype=float))
        message = "Its arm does not follow from its draw and probabilities."
        require(trial.arm_names[arm] == new.arm, "probabilities", event.number, message)
        if self.keys:
            holds = self._key and new.draws == draws.draws_for(self._key, new.sequence, trial.method)
            require(
                holds,
                "draws",
                event.number,
                "Its draws are not those that the trial's key of that time gives.",
            )
