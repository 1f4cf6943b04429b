"""The table of operating characteristics, as text that the terminal and the report both show."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, log10, sqrt

from app.reports.simulation.designs import Designs
from app.simulation.results import MonteCarlo, SimulationResult

ABSENT = "–"


@dataclass(frozen=True)
class Cell:
    mean: str = ""
    error: str = ""
    sd: str = ""
    theory: str = ""

    @property
    def estimate(self) -> str:
        return f"{self.mean} ± {self.error}" if self.error else self.mean


def _decimals(figure: MonteCarlo | None, scale: float) -> int:
    """Enough to show the first digit of the Monte Carlo error."""
    if figure is None or not figure.se or figure.se <= 1e-12 * abs(figure.mean):
        return 1 if scale > 1 else 2
    return min(max(-floor(log10(figure.se * scale)), 1), 12)


def cell(figure: MonteCarlo | None, theory: float | None = None, percent: bool = False) -> Cell:
    scale, unit = (100, "%") if percent else (1, "")
    decimals = _decimals(figure, scale)

    def text(value: float | None, unit: str = "") -> str:
        return "" if value is None else f"{value * scale:z,.{decimals}f}{unit}"

    if figure is None:
        return Cell(ABSENT, theory=text(theory, unit))
    if figure.sd == 0 and figure.mean.is_integer():
        decimals = 0
    return Cell(text(figure.mean, unit), text(figure.se), text(figure.sd), text(theory, unit))


def of_arm(figures: dict[str, float] | None, arm: str) -> float | None:
    return None if figures is None else figures[arm]


def _variance(result: SimulationResult, arm: str) -> Cell:
    theory, sd = of_arm(result.theory.variance, arm), result.allocation[arm].sd
    if sd is None:
        return cell(None, theory)
    variance = result.sample_size.mean * sd**2
    # The error of a variance, if the share is normal.
    return cell(MonteCarlo(mean=variance, sd=None, se=variance * sqrt(2 / (result.replications - 1))), theory)


def _cells(result: SimulationResult) -> Iterator[tuple[str, str, Cell]]:
    for arm, share in result.allocation.items():
        yield "Share of patients", arm, cell(share, of_arm(result.theory.allocation, arm), percent=True)
    yield "For patients", "Failures per trial", cell(result.failures, result.theory.failures)
    yield "For patients", "Mean response", cell(result.mean_response)
    yield "For patients", "Not on their best arm", cell(result.worse_arm_share, percent=True)
    yield "For patients", "Patients enrolled", cell(result.sample_size)
    yield "For patients", "Trials stopped early", cell(result.stopped_early, percent=True)
    yield "For inference", "Rejection rate", cell(result.rejection_rate, percent=True)
    yield "For inference", "False rejection rate", cell(result.false_rejection_rate, percent=True)
    yield "For inference", "Estimation error", cell(result.estimation_error)
    yield "Balance and concealment", "Imbalance overall", cell(result.imbalance.overall)
    yield "Balance and concealment", "Imbalance by level", cell(result.imbalance.marginal)
    yield "Balance and concealment", "Imbalance by cell", cell(result.imbalance.stratum)
    yield "Balance and concealment", "Correct guesses", cell(result.correct_guesses, percent=True)
    for arm in result.allocation:
        yield "n × variance of the share", arm, _variance(result, arm)
    for arm in result.allocation:
        bound = of_arm(result.theory.lower_bound, arm)
        yield "Lower bound of that variance", arm, Cell() if bound is None else Cell(theory=f"{bound:.3f}")


def figure_table(designs: Designs) -> dict[str, dict[str, list[Cell]]]:
    """By group and figure, a cell for each design. A figure that no design has is left out."""
    groups: dict[str, dict[str, list[Cell]]] = {}
    for row in zip(*(_cells(result) for _, result in designs), strict=True):
        (group, label, _), cells = row[0], [found for *_, found in row]
        if any(found.theory or found.mean not in ("", ABSENT) for found in cells):
            groups.setdefault(group, {})[label] = cells
    return groups
