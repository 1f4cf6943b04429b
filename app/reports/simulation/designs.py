"""Designs that are shown side by side."""

from typing import Any

from app.definition.errors import Fault, InvalidInput
from app.protocol.trial import Trial
from app.simulation.results import SimulationResult

Designs = list[tuple[Trial, SimulationResult]]
MOST_DESIGNS = 10


def names_of(trials: list[Trial]) -> list[str]:
    """Their ids. Copies of one file share an id, and are told apart by number and method."""
    ids = [trial.id for trial in trials]
    if len(set(ids)) == len(ids):
        return ids
    return [f"{number}. {trial.id} ({trial.design.method})" for number, trial in enumerate(trials, 1)]


def _outline(trial: Trial) -> dict[str, Any]:
    return {
        "arms": trial.arm_names,
        "sites": trial.sites,
        "covariates": [(c.name, c.levels, c.min, c.max, c.cuts or []) for c in trial.covariates],
        "strata": trial.stratifiers,
        "outcome": trial.outcome.model_dump(),
        "sample_size": trial.sample_size,
    }


def require_same_patients(first: Trial, other: Trial) -> None:
    ours, theirs = _outline(first), _outline(other)
    if differing := [field for field in ours if ours[field] != theirs[field]]:
        message = f"must be the same as in {first.id}, so that the compared designs meet the same patients"
        raise InvalidInput.of([Fault(field, message) for field in differing])
