"""Tables of what the looks decided, and of what calibration changes."""

from collections.abc import Iterator
from dataclasses import dataclass

from app.protocol.trial import Trial
from app.reports.simulation.designs import Designs
from app.reports.simulation.table import ABSENT, cell
from app.simulation.calibration import CalibrationResult
from app.simulation.results import MonteCarlo, Rejection, SimulationResult
from app.spec.trial import stratum_name

MAX_SHOWN = 48
NOTE = (
    "Figures are shares of all simulated trials. An arm closes when its comparison with the control first crosses "
    "a boundary, and a trial ends when no comparison is left."
)


@dataclass(frozen=True)
class Listing:
    title: str
    label: str  # heads the first text of each row
    columns: list[str]
    rows: list[list[str]]


def tables(designs: Designs, names: list[str]) -> Iterator[Listing]:
    """For the designs that have a monitoring plan."""
    for name, (trial, result) in zip(names, designs, strict=True):
        if trial.monitoring and result.looks:
            suffix = f": {name}" if len(designs) > 1 else ""
            yield _by_look(result, suffix)
            yield _by_comparison(
                result, ["efficacy", "harm" if trial.monitoring.sided == 2 else "futility"], suffix
            )


def _percents(*figures: MonteCarlo | None) -> list[str]:
    return [cell(figure, percent=True).estimate for figure in figures]


def _by_look(result: SimulationResult, suffix: str) -> Listing:
    rows = [
        [str(number), f"{look.information:.3f}", *_percents(look.rejection_rate, look.ended)]
        for number, look in enumerate(result.looks, 1)
    ]
    return Listing(f"By look{suffix}", "Look", ["Information", "First rejection", "Trial ends"], rows)


def _by_comparison(result: SimulationResult, decisions: list[str], suffix: str) -> Listing:
    rows = [
        [_name(found), *_percents(found.rate, *(getattr(found, decision) for decision in decisions))]
        for found in result.rejections[:MAX_SHOWN]
    ]
    if len(rows) < len(result.rejections):
        suffix += f" (the first {len(rows)} of {len(result.rejections)}; the result in JSON has them all)"
    return Listing(
        f"By comparison{suffix}", "Against the control", ["Rejected", *map(str.title, decisions)], rows
    )


def _name(found: Rejection) -> str:
    return f"{found.arm}, in {stratum_name(found.stratum)}" if found.stratum else found.arm


def calibration_tables(trial: Trial, result: CalibrationResult) -> Iterator[Listing]:
    errors = [[f"{error.rate:.4g}", *_percents(error.before, error.after)] for error in result.errors]
    label = "Control's success rate" if trial.binary else "Control's mean"
    yield Listing("Trials with a false finding", label, ["Before", "After"], errors)
    bounds = [
        [f"{look.information:.3f}", *(ABSENT if z is None else f"{z:.3f}" for z in (look.before, look.after))]
        for look in result.critical_values
    ]
    yield Listing("Critical values of z", "Information", ["Before", "After"], bounds)
