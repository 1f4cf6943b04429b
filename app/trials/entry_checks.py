"""What stops a new participant at the door, and what is only pointed out.

A manual assignment records a patient who was treated already, so for it every check here is only a warning.
"""

from datetime import datetime

from app.common.errors import Conflict, FieldError, InvalidInput, NotEligible, join_fields, listed, quoted
from app.protocol.conduct import Answers, fits, format_in_words, unmet
from app.store import lookalikes
from app.trials.service import TrialView

_LOOKALIKES_NAMED = 3


def require_admissible(view: TrialView, participant: str, answers: Answers) -> None:
    trial = view.trial
    if failed := unmet(trial.questions, answers):
        raise NotEligible.of(
            [
                FieldError(
                    join_fields("eligibility", one.name),
                    f"the answer is {'no' if one.must_be else 'yes'}, so this patient cannot be randomized",
                )
                for one in failed
            ]
        )
    if trial.id_format and not fits(trial.id_format, participant):
        raise InvalidInput(
            "id", f"{quoted(participant)} must have the form {format_in_words(trial.id_format)}"
        )


def require_site_open(view: TrialView, site: str | None) -> None:
    if site in (view.row.paused_sites or ()):
        raise Conflict("site-paused", f"Enrollment at {quoted(site)} is paused. Ask your trials unit.")


def manual_warnings(
    view: TrialView, participant: str, site: str | None, answers: Answers, at: datetime
) -> list[str]:
    trial, found = view.trial, []
    if failed := unmet(trial.questions, answers):
        found.append(
            f"The answers to {listed(one.name for one in failed)} make this patient ineligible. "
            "The assignment counts all the same. Ask the site to record an ineligible deviation."
        )
    if unanswered := [one.name for one in trial.questions if one.name not in answers]:
        found.append(f"No answer is on record for {listed(unanswered)}.")
    if trial.id_format and not fits(trial.id_format, participant):
        found.append(f"{quoted(participant)} does not have the form {format_in_words(trial.id_format)}.")
    if site is not None and site in view.timeline().at_time(at).paused_sites:
        found.append(f"Enrollment at {quoted(site)} was paused at the time of this assignment.")
    return found


def lookalike_warnings(view: TrialView, participant: str, sequence: int) -> list[str]:
    """Of another site's participant, a site learns only that there is one, as it does for the very same id."""
    alike = lookalikes.before(view.connection, view.row.id, participant, sequence)
    if not alike:
        return []
    own = [one.id for one in alike if view.visibility.site in (None, one.current_site)]
    others = [listed(own, _LOOKALIKES_NAMED)] if own else []
    others += ["an id at another site"] if len(own) < len(alike) else []
    return [
        f"{quoted(participant)} differs only in punctuation or spaces from {' and '.join(others)}, "
        "enrolled earlier. Check that this is not the same patient."
    ]
