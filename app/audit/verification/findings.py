"""What verification reports. No message holds an arm, a value or a count, so a blinded reader may see it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from pydantic import BaseModel, Field

from app.common.errors import InvalidInput
from app.common.paging import TrialScoped

Check = Literal[
    "chain",
    "order",
    "head",
    "seals",
    "redactions",
    "probabilities",
    "looks",
    "key_commitment",
    "draws",
    "signature",
    "stored_state",
    "stored_participants",
]
MAX_PROBLEMS = 20


class Finding(BaseModel):
    event: int | None = Field(description="The number of the event at fault; null if no one event is")
    check: Check
    message: str


class VouchedEvent(BaseModel):
    event: int
    redaction: int = Field(description="The `text_redacted` event that commits to what remains of it")


class Verification(TrialScoped):
    valid: bool
    events: int
    head: str = Field(
        description="The last event's hash. Note it down, to show later that nothing was cut or changed"
    )
    checks: list[Check] = Field(description="The checks that ran")
    first_bad_event: int | None
    problems: list[Finding] = Field(description=f"Earliest first, up to {MAX_PROBLEMS} for each check")
    redactions: list[int] = Field([], description="The numbers of the `text_redacted` events")
    vouched: list[VouchedEvent] = Field(
        [], description="Redacted events of version 1. They are proved only from their redaction onward"
    )


def _earliest_first(finding: Finding) -> tuple[bool, int]:
    return finding.event is None, finding.event or 0


class Findings:
    def __init__(self) -> None:
        self.by_check: dict[Check, list[Finding]] = {}

    def ran(self, *checks: Check) -> None:
        for check in checks:
            self.by_check.setdefault(check, [])

    def require(self, holds: object, check: Check, event: int | None, message: str) -> bool:
        found = self.by_check.setdefault(check, [])
        if not holds and (finding := Finding(event=event, check=check, message=message)) not in found:
            # Some faults show only at the log's end, and the earliest must still be among those kept.
            found[:] = sorted([*found, finding], key=_earliest_first)[:MAX_PROBLEMS]
        return bool(holds)

    @contextmanager
    def reading(self, check: Check, event: int | None, what: str = "The event") -> Iterator[None]:
        """Tampered data can have any shape, and that is a finding, not a crash."""
        try:
            yield
        except (
            InvalidInput,
            ArithmeticError,
            AssertionError,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
        ):
            self.require(False, check, event, f"{what} does not have the form that the service writes.")

    def report(self, events: int, head: str, rehearsal: bool) -> Verification:
        problems = [finding for found in self.by_check.values() for finding in found]
        problems.sort(key=_earliest_first)
        return Verification(
            valid=not problems,
            events=events,
            head=head,
            checks=list(self.by_check),
            first_bad_event=problems[0].event if problems else None,
            problems=problems,
            rehearsal=rehearsal,
        )
