"""The checks that need only the log, and the key if there is one."""

import numpy as np

from app.audit import draws
from app.audit.verification.findings import MAX_PROBLEMS, Findings, Verification
from app.audit.verification.probabilities import Log, Recomputation
from app.audit.verification.validator import LogValidator
from app.methods.allocator import choose
from app.protocol.trial import Trial
from app.store.chain import VERSION, Chain, Event, digest, hash_of


class LogCheck:
    def __init__(self, sealed: bool, key: bytes | None = None, noted_head: str | None = None) -> None:
        self.sealed, self.key, self._noted_head = sealed, key, noted_head
        self.findings, self.story, self.end = Findings(), LogValidator(), Chain()
        self.recomputation = Recomputation()
        self._objections = 0

    @np.errstate(all="ignore")  # forged numbers overflow; what comes of them fails its check
    def run(self, log: Log) -> "LogCheck":
        findings, head_seen = self.findings, False
        findings.ran("chain", "order")
        for event in log():
            self._read(event)
            head_seen |= event.hash == self._noted_head
        findings.require(self.end.events, "chain", None, "The log is empty.")
        if self._noted_head is not None:
            message = "No event has the head that was noted: the log was cut short or rewritten since."
            findings.require(head_seen, "head", None, message)
        if self.sealed and self.story.trial:
            with findings.reading("probabilities", None, "The log"):
                self.recomputation.check(self.story.trial, log, findings)
        return self

    def report(self) -> Verification:
        trial = self.story.trial
        head = ascii(self.end.head[:64])[1:-1]  # a forged one can be any text
        return self.findings.report(self.end.events, head, trial is not None and trial.rehearsal)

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
            event.version == VERSION, "chain", number, "Its format is newer than this version of Urnwise."
        )
        with reading("chain", number):
            require(
                hash_of(vars(event)) == event.hash, "chain", number, "Its content does not match its hash."
            )
        self._follow(event)
        if self.sealed:
            with reading("seals", number):
                require(
                    digest(event.secret) == event.seal,
                    "seals",
                    number,
                    "Its sealed part does not match its seal.",
                )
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
                objection = self.story.check(event)
                holds = self.findings.require(objection is None, "order", event.number, objection or "")
            self._objections += not holds

    def _read_sealed(self, event: Event) -> None:
        if self.story.trial is None:
            return
        self.recomputation.note(self.story.trial, event)
        if event.type == "participant_randomized":
            self._check_arm(self.story.trial, event)
        elif event.type == "trial_opened" and self.key is not None:
            self.findings.ran("draws")
            holds = draws.commitment(self.key) == self.story.commitment
            self.findings.require(
                holds, "key_commitment", event.number, "The key is not the one committed to here."
            )

    def _check_arm(self, trial: Trial, event: Event) -> None:
        require, secret, manual = self.findings.require, event.secret, event.data["manual"]
        if manual:
            holds = secret["draws"] == [] and event.actor["role"] == "statistician"
            require(
                holds,
                "probabilities",
                event.number,
                "A manual assignment is a statistician's, and has no draw.",
            )
            return
        probabilities = np.array([[secret["probabilities"][arm]] for arm in trial.arm_names], dtype=float)
        (arm,) = choose(probabilities, np.array([secret["draws"][0]], dtype=float))
        message = "Its arm does not follow from its draw and probabilities."
        require(trial.arm_names[arm] == secret["arm"], "probabilities", event.number, message)
        if self.key is not None:
            holds = secret["draws"] == draws.draws_for(self.key, event.data["sequence"], trial.method)
            require(holds, "draws", event.number, "Its draws are not those that the trial's key gives.")
