"""Participants, their data dictionary and the audit log as CSV.

Columns follow from the trial and the reader, never from the data.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Literal

from app.audit.events import DeviationKind
from app.common.csv_text import Cell, Columns, Json, write_csv
from app.common.model import LARGEST_NUMBER
from app.common.text import fold
from app.outcomes.base import OutcomeType, Value
from app.spec.covariates import Covariate
from app.spec.trial import stratum_name
from app.store.chain import Event
from app.trials.participants import Deviation, Participant
from app.trials.service import TrialView

_CORRECTED = "_corrected"


@dataclass(frozen=True)
class ExportColumn:
    """How a column is filled, and what the data dictionary says of it."""

    read: Callable[[Participant], Cell]
    label: str
    type: Literal["text", "category", "integer", "number", "boolean", "datetime"] = "text"
    levels: Sequence[str] = ()
    unit: str | None = None
    min: float | None = None
    max: float | None = None


ExportColumns = dict[str, ExportColumn]


def participants_csv(view: TrialView, participants: Iterable[Participant]) -> Iterator[bytes]:
    return write_csv({name: column.read for name, column in _columns(view).items()}, participants)


def dictionary_csv(view: TrialView) -> Iterator[bytes]:
    """A row for each column of this reader's export."""
    columns: Columns[tuple[str, ExportColumn]] = {
        "column": lambda named: named[0],
        "label": lambda named: named[1].label,
        "type": lambda named: named[1].type,
        "unit": lambda named: named[1].unit,
        "levels": lambda named: Json(list(named[1].levels)) if named[1].levels else None,
        "min": lambda named: named[1].min,
        "max": lambda named: named[1].max,
    }
    return write_csv(columns, _columns(view).items())


def _columns(view: TrialView) -> ExportColumns:
    trial = view.trial
    assignment, outcomes = _assignment(view), _primary(trial.outcome)
    secondary = {one.key: _secondary(one) for one in trial.outcomes[1:]}
    # Hidden columns' names are taken too, so a column has the same name for every reader.
    outcomes |= _named(secondary, [*assignment, *outcomes, *_CONDUCT], "outcome_")
    covariates = {one.name: _covariate(one) for one in trial.covariates}
    columns = assignment | _named(covariates, [*assignment, *outcomes, *_CONDUCT], "covariate_")
    columns |= (outcomes if view.visibility.outcomes else {}) | _CONDUCT
    if (
        trial.sites
    ):  # last, and it gives way, so that the columns of version 0.1.0 keep their places and names
        current_site = ExportColumn(
            attrgetter("current_site"), "Site after any transfer", "category", trial.sites
        )
        columns |= _named({"current_site": {"": current_site}}, [*columns, *outcomes], "participant_")
    hidden = set(_hidden_columns(view))
    return {name: column for name, column in columns.items() if name not in hidden}


def _named(groups: dict[str, ExportColumns], fixed: list[str], prefix: str) -> ExportColumns:
    """Each group has its columns by suffix. It keeps its name, unless another column has it in any letter case."""
    suffixed = {fold(name + suffix) for name, group in groups.items() for suffix in group if suffix}
    others = set(map(fold, fixed))
    taken = others | suffixed | set(map(fold, groups))
    columns: ExportColumns = {}
    for name, group in groups.items():
        if fold(name) in others | suffixed or any(fold(name + suffix) in others for suffix in group):
            while (own := {fold(name + suffix) for suffix in ("", *group)}) & taken:
                name = prefix + name
            taken |= own
        columns |= {name + suffix: column for suffix, column in group.items()}
    return columns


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
        yield "deviation_reasons"


def _latest(participant: Participant, kind: DeviationKind) -> Deviation | None:
    return next((found for found in reversed(participant.deviations) if found.kind == kind), None)


def _received(participant: Participant) -> Deviation | Participant:
    return _latest(participant, "treatment_received") or participant


def _duplicate_of(participant: Participant) -> str | None:
    duplicate = _latest(participant, "duplicate")
    return duplicate.duplicate_of if duplicate else None


def _reasons(participant: Participant) -> str:
    return " | ".join(f"{deviation.kind}: {deviation.reason}" for deviation in participant.deviations)


def _assignment(view: TrialView) -> ExportColumns:
    arms, sites = view.trial.arm_names, view.trial.sites
    return {
        "participant": ExportColumn(attrgetter("id"), "Participant id"),
        "sequence": ExportColumn(attrgetter("sequence"), "Order of enrollment", "integer", min=1),
        "site": ExportColumn(attrgetter("site"), "Site", "category", sites),
        "randomized_at": ExportColumn(attrgetter("randomized_at"), "Time of randomization", "datetime"),
        "manual": ExportColumn(attrgetter("manual"), "Assigned outside the service", "boolean"),
        "code": ExportColumn(attrgetter("code"), "Code assigned"),
        "arm": ExportColumn(attrgetter("arm"), "Arm assigned", "category", arms),
        "code_received": ExportColumn(lambda one: _received(one).code, "Code received"),
        "arm_received": ExportColumn(lambda one: _received(one).arm, "Arm received", "category", arms),
        "stratum": ExportColumn(lambda one: stratum_name(one.stratum), "Stratum, as randomized"),
    }


_CONDUCT: ExportColumns = {
    "deviations": ExportColumn(
        lambda one: " ".join(dict.fromkeys(found.kind for found in one.deviations)),
        "Kinds of deviation, separated by spaces",
    ),
    "deviation_reasons": ExportColumn(_reasons, "Reasons for the deviations"),
    "duplicate_of": ExportColumn(_duplicate_of, "The same person's other id"),
    "unblinded_at": ExportColumn(attrgetter("unblinded_at"), "First emergency unblinding", "datetime"),
    "rehearsal": ExportColumn(attrgetter("rehearsal"), "A practice trial", "boolean"),
}


def _covariate(covariate: Covariate) -> ExportColumns:
    name, label, levels = covariate.name, covariate.label or covariate.name, covariate.levels or []
    column = ExportColumn(
        _entry("covariates", name),
        f"{label}, as randomized",
        "category" if levels else "number",
        levels,
        unit=covariate.unit,
        min=covariate.min,
        max=covariate.max,
    )
    corrected = replace(column, read=_entry("corrected_covariates", name), label=f"{label}, as corrected")
    return {"": column, _CORRECTED: corrected}


def _primary(outcome: OutcomeType) -> ExportColumns:
    groups = {
        "outcome": _values(outcome, attrgetter("outcome")),
        "first_outcome": _values(outcome, attrgetter("first_outcome"), ", as first recorded"),
    }
    columns = {name + suffix: column for name, group in groups.items() for suffix, column in group.items()}
    return columns | {"outcome_recorded_at": _recorded_at(outcome)}


def _secondary(outcome: OutcomeType) -> ExportColumns:
    columns = _values(outcome, lambda one: (one.secondary_outcomes or {})[outcome.key])
    return columns | {"_recorded_at": _recorded_at(outcome)}


def _recorded_at(outcome: OutcomeType) -> ExportColumn:
    return ExportColumn(
        lambda one: (one.outcome_status or {})[outcome.key].recorded_at,
        f"{outcome.heading}: when it was recorded",
        "datetime",
    )


def _values(outcome: OutcomeType, read: Callable[[Participant], Any], remark: str = "") -> ExportColumns:
    """By suffix: one column, or a follow-up's two."""
    label = outcome.heading + remark
    if outcome.grows:
        return {
            "_time": ExportColumn(
                lambda one: (read(one) or {}).get("time"),
                f"{label}: time from randomization to the event or the end of follow-up",
                "number",
                unit=outcome.time_unit,
                min=0,
            ),
            "_event": ExportColumn(
                lambda one: (read(one) or {}).get("event"), f"{label}: whether the event happened", "boolean"
            ),
        }
    if outcome.labels:
        return {"": ExportColumn(read, label, "category", outcome.labels)}
    low, high = (limit if abs(limit) < LARGEST_NUMBER else None for limit in outcome.response_range)
    return {"": ExportColumn(read, label, "number", min=low, max=high)}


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
        "actor_user_id": _entry("actor", "user_id"),
        "texts": lambda event: None if event.texts is None else Json(event.texts),
    }
    return write_csv(columns, events)


def _whole(value: Value | None) -> Cell:
    return Json(dict(value)) if isinstance(value, dict) else value


_SEALED: Columns[Event] = {
    "arm": _entry("secret", "arm"),
    "outcome": lambda event: _whole(event.secret.get("value")),
    "previous_outcome": lambda event: _whole(event.secret.get("previous")),
    "reason": _entry("secret", "reason"),
    "sealed": lambda event: Json(event.sealed),
}
