"""Participants and the audit log as CSV. Columns follow from the trial and the reader, never from the data."""

from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter

from app.audit.events import DeviationKind
from app.common.csv_text import Cell, Columns, Json, write_csv
from app.common.text import fold
from app.spec.trial import stratum_name
from app.store.chain import Event
from app.trials.participants import Deviation, Participant
from app.trials.service import TrialView

_CORRECTED = "_corrected"
_RENAMED = "covariate_"


def participants_csv(view: TrialView, participants: Iterable[Participant]) -> Iterator[bytes]:
    # Hidden columns' names are taken too, so a covariate has the same column for every reader.
    covariates = _covariate_columns([c.name for c in view.trial.covariates], [*_ASSIGNMENT, *_FOLLOW_UP])
    columns, hidden = {**_ASSIGNMENT, **covariates, **_FOLLOW_UP}, set(_hidden_columns(view))
    return write_csv({name: read for name, read in columns.items() if name not in hidden}, participants)


def _hidden_columns(view: TrialView) -> Iterator[str]:
    if not view.trial.sites:
        yield "site"
    if not view.trial.strata:
        yield "stratum"
    if view.trial.blinding != "double":
        yield from ("code", "code_received")
    if not view.visibility.arms:
        yield from ("arm", "arm_received")
    if not view.visibility.outcomes:
        yield from ("outcome", "first_outcome", "outcome_recorded_at", "deviation_reasons")


def _latest(participant: Participant, kind: DeviationKind) -> Deviation | None:
    return next((found for found in reversed(participant.deviations) if found.kind == kind), None)


def _received(participant: Participant) -> Deviation | Participant:
    return _latest(participant, "treatment_received") or participant


def _duplicate_of(participant: Participant) -> str | None:
    duplicate = _latest(participant, "duplicate")
    return duplicate.duplicate_of if duplicate else None


def _reasons(participant: Participant) -> str:
    return " | ".join(f"{deviation.kind}: {deviation.reason}" for deviation in participant.deviations)


_ASSIGNMENT: Columns[Participant] = {
    "participant": attrgetter("id"),
    **{name: attrgetter(name) for name in ("sequence", "site", "randomized_at", "manual", "code", "arm")},
    "code_received": lambda participant: _received(participant).code,
    "arm_received": lambda participant: _received(participant).arm,
    "stratum": lambda participant: stratum_name(participant.stratum),
}
_FOLLOW_UP: Columns[Participant] = {
    **{name: attrgetter(name) for name in ("outcome", "first_outcome", "outcome_recorded_at")},
    "deviations": lambda participant: " ".join(dict.fromkeys(found.kind for found in participant.deviations)),
    "deviation_reasons": _reasons,
    "duplicate_of": _duplicate_of,
    **{name: attrgetter(name) for name in ("unblinded_at", "rehearsal")},
}


def _covariate_columns(names: list[str], fixed: list[str]) -> Columns[Participant]:
    columns = {}
    for name, heading in _headings(names, fixed).items():
        columns[heading] = _entry("covariates", name)
        columns[heading + _CORRECTED] = _entry("corrected_covariates", name)
    return columns


def _headings(names: list[str], fixed: list[str]) -> dict[str, str]:
    """A covariate's own name, unless another column has it in any letter case."""
    reserved = {*fixed, *(fold(name + _CORRECTED) for name in names)}
    taken, headings = reserved | set(map(fold, names)), {name: name for name in names}
    for name in names:
        if fold(name) in reserved:
            while (both := {fold(headings[name]), fold(headings[name] + _CORRECTED)}) & taken:
                headings[name] = _RENAMED + headings[name]
            taken |= both
    return headings


def _entry(part: str, name: str) -> Callable[[Participant | Event], Cell]:
    return lambda record: getattr(record, part).get(name)


def audit_csv(view: TrialView, events: Iterable[Event]) -> Iterator[bytes]:
    columns: Columns[Event] = {
        **{name: attrgetter(name) for name in ("number", "type", "at", "participant")},
        "site": _entry("data", "site"),
        **{f"actor_{name}": _entry("actor", name) for name in ("token_id", "name", "role", "on_behalf_of")},
        "data": lambda event: Json(event.data),
        **(_SEALED if view.visibility.sealed else {}),
        **{name: attrgetter(name) for name in ("seal", "previous", "hash", "version")},
        "rehearsal": lambda _: view.trial.rehearsal,
    }
    return write_csv(columns, events)


_SEALED: Columns[Event] = {
    "arm": _entry("secret", "arm"),
    "outcome": _entry("secret", "value"),
    "previous_outcome": _entry("secret", "previous"),
    "reason": _entry("secret", "reason"),
    "sealed": lambda event: Json(event.sealed),
}
