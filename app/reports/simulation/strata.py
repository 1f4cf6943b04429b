"""Which strata are shown, and their figures."""

from dataclasses import dataclass

import numpy as np

from app.protocol.trial import Trial
from app.reports.simulation.designs import Designs
from app.reports.simulation.table import Cell, cell, of_arm
from app.simulation.results import SimulationResult
from app.spec.trial import stratum_name

MAX_SHOWN = 24
_MAX_CELLS = 144  # strata × arms × designs


@dataclass(frozen=True)
class ArmInStratum:
    design: str
    arm: str
    share: Cell
    bias: Cell
    coverage: Cell


def shown_strata(designs: Designs) -> list[int]:
    """All, or as many as can be read, evenly spaced from the first to the last."""
    trial = designs[0][0]
    most = max(2, min(MAX_SHOWN, _MAX_CELLS // (len(trial.arms) * len(designs))))
    positions = np.linspace(0, trial.stratum_count - 1, min(most, trial.stratum_count))
    return [round(position) for position in positions.tolist()]


def selection_note(trial: Trial, shown: list[int]) -> str:
    if len(shown) == trial.stratum_count:
        return ""
    return (
        f"{len(shown)} of the {trial.stratum_count:,} strata are shown, evenly spaced through the list. "
        "The result in JSON has them all."
    )


def limit_in(result: SimulationResult, stratum: int, arm: str) -> float | None:
    return of_arm(result.theory.strata[stratum].allocation, arm) if result.theory.strata else None


def _arm_in_stratum(design: str, result: SimulationResult, stratum: int, arm: str) -> ArmInStratum:
    found = result.strata[stratum]
    share = cell(found.allocation[arm], limit_in(result, stratum, arm), percent=True)
    if arm not in found.bias:
        return ArmInStratum(design, arm, share, Cell(), Cell())
    return ArmInStratum(design, arm, share, cell(found.bias[arm]), cell(found.coverage[arm], percent=True))


def stratum_table(
    designs: Designs, names: list[str], shown: list[int]
) -> list[tuple[str, list[ArmInStratum]]]:
    trial = designs[0][0]
    return [
        (
            stratum_name(trial.stratum_labels[stratum]),
            [
                _arm_in_stratum(name, result, stratum, arm)
                for arm in trial.arm_names
                for name, (_, result) in zip(names, designs, strict=True)
            ],
        )
        for stratum in shown
    ]
