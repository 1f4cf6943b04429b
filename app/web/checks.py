"""Verification's checks, in an auditor's words."""

from typing import get_args

from app.audit.verification.findings import Check

CHECKS: dict[Check, tuple[str, str]] = {
    "chain": ("Unbroken chain", "No event is missing. Each matches its hash and follows the one before."),
    "order": (
        "Possible history",
        "Nobody was enrolled twice or while the trial was not open, and nothing changed after the lock.",
    ),
    "head": ("Noted head", "The log still holds a head that was noted earlier."),
    "seals": ("Seals", "Each sealed part, such as an arm or an outcome, is as it was when it was written."),
    "redactions": (
        "Redactions",
        "Only ids and reasons were removed, each by a logged redaction, and every event stayed with its participant.",
    ),
    "probabilities": (
        "Assignments",
        "The method, run again, gives each participant's probabilities, and each arm follows from its draw.",
    ),
    "looks": ("Looks", "Each look's results agree with the log."),
    "key_commitment": (
        "The trial's key",
        "Each secret key is the one that was fixed when the trial opened or was restored.",
    ),
    "draws": ("Random draws", "Each draw comes from the key of its time, so none was chosen or drawn again."),
    "signature": (
        "Signature",
        "The service signed the end of the log, so it was not rewritten in the database.",
    ),
    "stored_state": (
        "The trial's record",
        "The stored definition, status and state of the method are those that the log gives.",
    ),
    "stored_participants": (
        "Participants' records",
        "Each stored participant, with arm, outcome and deviations, agrees with the log.",
    ),
}
assert set(CHECKS) == set(get_args(Check))
