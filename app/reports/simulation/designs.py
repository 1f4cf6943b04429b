"""Designs that are shown side by side."""

from collections.abc import Iterator
from typing import Any

from app.common.errors import FieldError, InvalidInput
from app.common.model import Model
from app.protocol.trial import Trial
from app.simulation.results import SimulationResult

Designs = list[tuple[Trial, SimulationResult]]
MAX_DESIGNS = 10


def names_of(trials: list[Trial]) -> list[str]:
    """Their ids. Copies of one file share an id, and are told apart by number and method."""
    ids = [trial.id for trial in trials]
    if len(set(ids)) == len(ids):
        return ids
    return [f"{number}. {trial.id} ({trial.design.method})" for number, trial in enumerate(trials, 1)]


def differences(trials: list[Trial]) -> list[list[str]]:
    """For each, the settings of its design and monitoring that not all of them share."""
    settings = [list(_settings(trial)) for trial in trials]
    return [[line for line in own if not all(line in other for other in settings)] for own in settings]


def _settings(trial: Trial) -> Iterator[str]:
    document = trial.document()
    yield f"ratio: {':'.join(map(str, trial.ratios))}"
    for name, value in (document["design"] | (document["monitoring"] or {"monitoring": "none"})).items():
        yield f"{name}: {value:g}" if isinstance(value, float) else f"{name}: {value}"


def _spec(trial: Trial) -> dict[str, Any]:
    return {
        "arms": trial.arm_names,
        "sites": trial.sites,
        "covariates": [(c.name, c.levels, c.min, c.max, c.cuts or []) for c in trial.covariates],
        "strata": trial.stratifiers,
        "outcome": trial.outcome.model_dump(),
        "sample_size": trial.sample_size,
    }


def require_same_patients(first: Trial, other: Trial) -> None:
    _require_same(_spec(first), _spec(other), first.id)


def require_same_setting(first: Model, other: Model, name: str) -> None:
    """For scenarios, or a calibration's options, that were given apart. `name` stands for the first."""
    _require_same(first.model_dump(), other.model_dump(), name)


def _require_same(ours: dict[str, Any], theirs: dict[str, Any], name: str) -> None:
    if differing := [field for field in ours if ours[field] != theirs[field]]:
        message = f"must be the same as in {name}, so that the compared designs meet the same patients"
        raise InvalidInput.of([FieldError(field, message) for field in differing])
