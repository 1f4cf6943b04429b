"""Why a use case refuses. Each cause has a stable name that programs may rely on."""

from typing import Literal

from app.definition.errors import InvalidInput, UrnwiseError
from app.store.database import Busy

Cause = Literal[
    "trial-exists",
    "trial-frozen",
    "status-change",
    "trial-not-open",
    "trial-locked",
    "sample-size-reached",
    "participant-differs",
    "outcome-differs",
    "site-exists",
    "sites-fixed",
    "queue-full",
    "no-monitoring",
    "look-number",
    "look-after-final",
    "no-new-information",
    "stratum-not-enrolling",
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


class Conflict(UrnwiseError):
    """The request is well formed, but the trial's state does not allow it."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


_KINDS: list[tuple[type[UrnwiseError], int, str]] = [
    (NotSignedIn, 401, "not-signed-in"),
    (WrongRole, 403, "wrong-role"),
    (WrongScope, 403, "wrong-scope"),
    (NotFound, 404, "not-found"),
    (TooLarge, 413, "too-large"),
    (InvalidInput, 422, "invalid-input"),
    (Busy, 503, "trial-busy"),
]


def classify(error: UrnwiseError) -> tuple[int, str]:
    """The status and the stable name that the API and the console both answer with."""
    if isinstance(error, Conflict):
        return 409, error.cause
    return next(
        ((status, name) for kind, status, name in _KINDS if isinstance(error, kind)), (503, "unavailable")
    )
