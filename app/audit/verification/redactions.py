"""Checks that redactions removed ids and reasons, and nothing else. See docs/reference/audit.md."""

from collections import Counter
from typing import Literal

from app.audit.events import ParticipantRandomized, TextRedacted
from app.audit.verification.findings import Check, Findings, VouchedEvent
from app.store.chain import ID_PLACES, REDACTED, Document, Event, texts_of

Digest = Literal["hash", "seal"]
Removal = tuple[int, int | None]  # an event, and the sequence number of whose id it lost; None for its reason
_MISMATCH: dict[str, tuple[Check, str]] = {
    "hash": ("chain", "Its content does not match its hash."),
    "seal": ("seals", "Its sealed part does not match its seal."),
}


class RedactionCheck:
    """A redaction comes after the events that it changed, so these are judged when the log has been read."""

    def __init__(self, findings: Findings, sealed: bool) -> None:
        self._findings, self._sealed = findings, sealed
        self.numbers: list[int] = []  # of the redactions
        self.replaced = Counter[int]()  # how often each participant's id was, by sequence number
        self._sequences: dict[str, int] = {}
        self._last_released = 0  # version 1 ends here, so that no later event can be passed off as one of it
        self._removed: set[Removal] = set()  # as the events show
        self._listed: set[Removal] = set()  # as the redactions say
        self._differing: dict[tuple[int, str], str] = {}  # what an event of version 1 gives now
        self._vouchers: dict[
            int, tuple[int, Document]
        ] = {}  # by event: its latest redaction, and its voucher

    def compare(self, event: Event, name: Digest, computed: str) -> None:
        if computed == getattr(event, name):
            return
        if event.version == 1:
            self._differing[event.number, name] = computed
        else:
            self._mismatch(event.number, name)

    def follow(self, event: Event) -> None:
        """After `compare` for its hash."""
        if event.type == ParticipantRandomized.type_name and event.participant:
            self._sequences.setdefault(event.participant, event.data["sequence"])
        texts = texts_of(vars(event))
        assert all(isinstance(text, str) for text in texts.values())
        if event.version == 1:
            assert event.texts is None
            self._follow_released(event.number, texts)
        else:
            assert event.texts is not None
            assert event.texts.keys() == texts.keys()
            for place, entry in event.texts.items():
                self._follow_text(event.number, place, texts[place], entry)
        if event.type == TextRedacted.type_name:
            with self._findings.reading("redactions", event.number):
                assert event.version > 1
                self._follow_redaction(event.number, TextRedacted.read(event))

    def _follow_released(self, number: int, texts: Document) -> None:
        self._last_released += number == self._last_released + 1
        for place, text in texts.items():
            if place not in ID_PLACES:
                if text == REDACTED:
                    self._removed.add((number, None))
            elif (number, "hash") in self._differing and text in self._sequences:
                self._removed.add((number, self._sequences[text]))

    def _follow_text(self, number: int, place: str, text: str, entry: Document) -> None:
        sequence = entry["sequence"] if place in ID_PLACES else None
        if place in ID_PLACES and (sequence is None or self._sequences.get(text) != sequence):
            self._findings.require(
                False, "order", number, "Its id is not that of the participant whom it was about."
            )
        if "salt" not in entry:
            self._removed.add((number, sequence))
            holds = place in ID_PLACES or text == REDACTED
            self._findings.require(holds, "redactions", number, "Its reason was rewritten, not removed.")

    def _follow_redaction(self, number: int, redaction: TextRedacted) -> None:
        self.numbers.append(number)
        listed: set[Removal] = {(event, None) for event in redaction.reason_events}
        if redaction.id_events:
            sequence = self._sequences[redaction.participant or ""]
            self.replaced[sequence] += 1
            listed |= {(event, sequence) for event in redaction.id_events}
        holds = listed and all(
            event < number and ((event, whose) in self._removed or (whose is None and not self._sealed))
            for event, whose in listed
        )
        if not self._findings.require(holds, "redactions", number, "It lists text that was not removed."):
            return
        self._listed |= listed
        changed = {event for event, _ in listed}
        for voucher in redaction.vouchers:
            event = voucher["event"]
            # Only an id that was replaced keeps an event from matching its hash.
            holds = voucher.keys() == {"event", "seal"} or (
                voucher.keys() == {"event", "hash"}
                and (event in redaction.id_events or self._has_new_hash(event))
            )
            holds = holds and event in changed and event <= self._last_released
            if self._findings.require(
                holds, "redactions", number, "It vouches for an event that it may not."
            ):
                self._vouchers[event] = number, voucher

    def _has_new_hash(self, event: int) -> bool:
        return event in self._vouchers and "hash" in self._vouchers[event][1]

    def finish(self) -> None:
        for event, _ in self._removed - self._listed:
            if event > self._last_released:
                self._findings.require(False, "redactions", event, "It lost text, and no redaction says so.")
        vouched = {
            (event, name): voucher[name]
            for event, (_, voucher) in self._vouchers.items()
            for name in voucher
            if name == "hash" or (name == "seal" and self._sealed)
        }
        for event, name in vouched.keys() | self._differing.keys():
            if vouched.get((event, name)) != self._differing.get((event, name)):
                self._mismatch(event, name)

    def _mismatch(self, event: int, name: str) -> None:
        check, message = _MISMATCH[name]
        self._findings.require(False, check, event, message)

    def vouched(self) -> list[VouchedEvent]:
        return [
            VouchedEvent(event=event, redaction=self._vouchers[event][0]) for event in sorted(self._vouchers)
        ]
