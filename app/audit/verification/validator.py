"""Whether a log tells a story that the service could have written. It needs the public parts only."""

from typing import get_args

from app.audit import draws
from app.audit.events import EventType
from app.common.text import fold
from app.protocol.trial import Trial
from app.spec.patients import Patients
from app.store.chain import Event
from app.store.trials import Status
from app.trials.lifecycle import NEXT_STATUSES

_AFTER_LOCK = ("unblinded_read", "participant_unblinded")
_KNOWN = frozenset(get_args(EventType))


class LogValidator:
    def __init__(self) -> None:
        self.trial: Trial | None = None  # as last defined, with the sites added since
        self.status: Status = "draft"
        self.commitment: str | None = None
        self.enrolled: set[str] = set()  # folded ids

    def check(self, event: Event) -> str | None:
        """Follows one more event, and says what is wrong with it, if anything."""
        if event.type not in _KNOWN:
            return "Its type is not known to this version of Urnwise."
        if (event.type == "trial_created") != (self.trial is None):
            return "A log starts with trial_created, and has it only once."
        if self.status == "locked" and event.type not in _AFTER_LOCK:
            return "It changes a trial that was locked."
        if event.type in ("trial_created", "trial_updated", "trial_opened"):
            return self._defined(event)
        assert self.trial is not None
        if event.type == "participant_randomized":
            return self._randomized(self.trial, event)
        if event.type == "status_changed":
            before, self.status = self.status, event.data["status"]
            allowed = before != "draft" and self.status in NEXT_STATUSES[before]
            return None if allowed else "The trial could not change to this status."
        if event.type == "site_added":
            self.trial = self.trial.with_sites([event.data["site"]])
        if event.participant is not None and fold(event.participant) not in self.enrolled:
            return "It is about a participant who was not enrolled."
        return None

    def _defined(self, event: Event) -> str | None:
        if self.status != "draft":
            return "It redefines a trial that was open."
        self.trial = Trial.parse(event.data["definition"])
        if event.type == "trial_opened":
            self.status, self.commitment = "open", event.data["key_commitment"]
            if (event.data["method_version"], event.data["draw_version"]) != (
                self.trial.method.version,
                draws.VERSION,
            ):
                return "The trial was opened by a newer version of Urnwise; verify it with that one."
        return None

    def _randomized(self, trial: Trial, event: Event) -> str | None:
        data, participant = event.data, fold(event.participant or "")
        if participant in self.enrolled:
            return "The participant was enrolled before."
        self.enrolled.add(participant)
        if data["sequence"] != len(self.enrolled) or data["sequence"] > trial.sample_size:
            return "Its sequence number is not the next one within the sample size."
        if self.status == "draft" or (self.status != "open" and not data["manual"]):
            return "The trial was not open."
        patient = Patients.one(trial, trial.read_covariates(data["covariates"]), data["site"])
        if data["stratum"] != trial.stratum_labels[patient.stratum[0]]:
            return "Its stratum does not follow from its covariates."
        return None
