"""Typed errors. The edges (API, console, command line) turn them into messages."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


class UrnwiseError(Exception):
    """Something the user can mend. The message names the cause and the mend."""


@dataclass(frozen=True)
class FieldError:
    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class InvalidInput(UrnwiseError, ValueError):
    """Bad input. It is a ValueError so that pydantic validators may raise it, with a field relative to them."""

    SHOWN = 10

    def __init__(self, field: str, message: str, more: Iterable[FieldError] = ()) -> None:
        self.faults = [FieldError(field, message), *more]
        super().__init__(field, message, self.faults[1:])

    @classmethod
    def of(cls, faults: list[FieldError]) -> "InvalidInput":
        return cls(faults[0].field, faults[0].message, faults[1:])

    def under(self, parent: str) -> "InvalidInput":
        """The same faults, seen from the object that holds their fields."""
        return self.of([FieldError(join_fields(parent, fault.field), fault.message) for fault in self.faults])

    def __str__(self) -> str:
        text = "; ".join(map(str, self.faults[: self.SHOWN]))
        hidden = len(self.faults) - self.SHOWN
        return f"{text}; and {hidden} more" if hidden > 0 else text


class NotEligible(InvalidInput):
    """The answers are well formed, and keep the patient out of the trial."""


def join_fields(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


def quoted(value: object, width: int = 60) -> str:
    """A user's value, short and printable, for a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 1] + "…"


def listed(values: Iterable[object], most: int = 30) -> str:
    names = [quoted(value) for value in values]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


# Why a use case refuses. Programs may rely on these names.
Cause = Literal[
    "trial-exists",
    "trial-frozen",
    "definition-differs",
    "job-not-done",
    "status-change",
    "trial-not-open",
    "trial-locked",
    "sample-size-reached",
    "participant-differs",
    "id-taken",
    "event-altered",
    "outcome-differs",
    "site-exists",
    "sites-fixed",
    "site-paused",
    "participant-transferred",
    "screening-differs",
    "queue-full",
    "no-monitoring",
    "look-number",
    "look-after-final",
    "no-new-information",
    "stratum-not-enrolling",
    "blinding-conflict",
    "account-closed",
]


class NotSignedIn(UrnwiseError):
    pass


class WrongRole(UrnwiseError):
    pass


class WrongScope(UrnwiseError):
    pass


class NotFound(UrnwiseError):
    pass


class TooLarge(UrnwiseError):
    pass


class TooManyAttempts(UrnwiseError):
    pass


class Conflict(UrnwiseError):
    """The request is well formed, but the trial's state does not allow it."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Unavailable(UrnwiseError):
    """The database cannot be used now. The same request may be sent again."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.operator_detail = cause  # not for clients: it can name hosts and users


class Busy(Unavailable):
    def __init__(self) -> None:
        super().__init__("The trial is busy with another change. Send the same request again shortly.")


class Overloaded(Unavailable):
    def __init__(self, cause: str) -> None:
        super().__init__("The service is overloaded. Send the same request again shortly.", cause)


_KINDS: list[tuple[type[UrnwiseError], int, str]] = [
    (NotSignedIn, 401, "not-signed-in"),
    (WrongRole, 403, "wrong-role"),
    (WrongScope, 403, "wrong-scope"),
    (NotEligible, 422, "not-eligible"),
    (NotFound, 404, "not-found"),
    (TooLarge, 413, "too-large"),
    (InvalidInput, 422, "invalid-input"),
    (TooManyAttempts, 429, "too-many-attempts"),
    (Busy, 503, "trial-busy"),
]


def classify(error: UrnwiseError) -> tuple[int, str]:
    """The status and the stable name that the API and the console both answer with."""
    if isinstance(error, Conflict):
        return 409, error.cause
    return next(
        ((status, name) for kind, status, name in _KINDS if isinstance(error, kind)), (503, "unavailable")
    )
