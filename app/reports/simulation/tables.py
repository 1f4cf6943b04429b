"""The tables that the terminal and the report both show: operating characteristics, strata and decisions."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, log10, sqrt

import numpy as np

from app.protocol.trial import Trial
from app.reports.simulation.designs import Designs
from app.simulation.calibration import CalibrationResult
from app.simulation.results import MonteCarlo, Rejection, SimulationResult
from app.spec.trial import stratum_name

ABSENT = "–"
MAX_STRATA_SHOWN = 24
_MAX_CELLS = 144  # strata × arms × designs
MAX_DECISIONS = 48
DECISIONS_NOTE = (
    "Percentages are shares of all simulated trials. An arm closes when its comparison with the control first crosses "
    "a boundary, and a trial ends when no comparison is left."
)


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


def mean_label(trial: Trial) -> str:
    return (
        f"{trial.outcome.response_name.capitalize()}, counted from 0"
        if trial.outcome.labels
        else "Mean response"
    )


def _cells(trial: Trial, result: SimulationResult) -> Iterator[tuple[str, str, Cell]]:
    for arm, share in result.allocation.items():
        yield "Share of patients", arm, cell(share, of_arm(result.theory.allocation, arm), percent=True)
    yield "For patients", "Failures per trial", cell(result.failures, result.theory.failures)
    yield "For patients", mean_label(trial), cell(result.mean_response)
    yield "For patients", "Not on their best arm", cell(result.worse_arm_share, percent=True)
    yield "For patients", "Patients enrolled", cell(result.sample_size)
    yield "For patients", "Trials stopped early", cell(result.stopped_early, percent=True)
    yield "For inference", f"Duration, in {trial.outcome.time_unit}", cell(result.duration)
    yield "For inference", "Events at the last look", cell(result.events)
    yield "For inference", "Rejection rate", cell(result.rejection_rate, percent=True)
    yield "For inference", "False rejection rate", cell(result.false_rejection_rate, percent=True)
    yield "For inference", "Estimation error", cell(result.estimation_error)
    yield "Balance and concealment", "Imbalance overall", cell(result.imbalance.overall)
    yield "Balance and concealment", "Imbalance by level", cell(result.imbalance.marginal)
    yield "Balance and concealment", "Imbalance by cell", cell(result.imbalance.stratum)
    yield "Balance and concealment", "Correct guesses", cell(result.correct_guesses, percent=True)
    yield "Balance and concealment", "Likeliest arm guessed", cell(result.likeliest_arm_guesses, percent=True)
    for arm in result.allocation:
        yield "n × variance of the share", arm, _variance(result, arm)
    for arm in result.allocation:
        bound = of_arm(result.theory.lower_bound, arm)
        yield "Lower bound of that variance", arm, Cell() if bound is None else Cell(theory=f"{bound:.3f}")


def figure_table(designs: Designs) -> dict[str, dict[str, list[Cell]]]:
    """By group and figure, a cell for each design. A figure that no design has is left out."""
    groups: dict[str, dict[str, list[Cell]]] = {}
    for row in zip(*(_cells(*design) for design in designs), strict=True):
        (group, label, _), cells = row[0], [found for *_, found in row]
        if any(found.theory or found.mean not in ("", ABSENT) for found in cells):
            groups.setdefault(group, {})[label] = cells
    return groups


@dataclass(frozen=True)
class ArmInStratum:
    design: str
    arm: str
    share: Cell
    bias: Cell
    coverage: Cell

    def texts(self, trial: Trial) -> list[str]:
        found = [self.share.estimate, self.share.theory, self.bias.estimate, self.coverage.estimate]
        return found[: len(stratum_columns(trial))]


def stratum_columns(trial: Trial) -> list[str]:
    """Bias and coverage are those of a difference in means, which not every outcome is judged by."""
    return ["Share", "Theory", *([] if trial.outcome.distribution else ["Bias", "Coverage"])]


def shown_strata(designs: Designs) -> list[int]:
    """All, or as many as can be read, evenly spaced from the first to the last."""
    trial = designs[0][0]
    most = max(2, min(MAX_STRATA_SHOWN, _MAX_CELLS // (len(trial.arms) * len(designs))))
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


@dataclass(frozen=True)
class Listing:
    title: str
    label: str  # heads the first text of each row
    columns: list[str]
    rows: list[list[str]]


def decision_tables(designs: Designs, names: list[str]) -> Iterator[Listing]:
    """For the designs that have a monitoring plan."""
    for name, (trial, result) in zip(names, designs, strict=True):
        if trial.monitoring and result.looks:
            suffix = f": {name}" if len(designs) > 1 else ""
            yield _by_look(trial, result, suffix)
            plan = trial.monitoring
            shown = {"efficacy": True, "harm": plan.sided == 2 or plan.harm, "futility": plan.sided == 1}
            yield _by_comparison(result, [decision for decision in shown if shown[decision]], suffix)


def _percents(*figures: MonteCarlo | None) -> list[str]:
    return [cell(figure, percent=True).estimate for figure in figures]


def _by_look(trial: Trial, result: SimulationResult, suffix: str) -> Listing:
    timed = ["Events", "Enrolled", f"Time, in {trial.outcome.time_unit}"] if result.duration else []
    rows = [
        [
            str(number),
            f"{look.information:.3f}",
            *(cell(figure).estimate for figure in (look.events, look.patients, look.time) if timed),
            *_percents(look.rejection_rate, look.ended),
        ]
        for number, look in enumerate(result.looks, 1)
    ]
    return Listing(f"By look{suffix}", "Look", ["Information", *timed, "First rejection", "Trial ends"], rows)


def _by_comparison(result: SimulationResult, decisions: list[str], suffix: str) -> Listing:
    rows = [
        [_name(found), *_percents(found.rate, *(getattr(found, decision) for decision in decisions))]
        for found in result.rejections[:MAX_DECISIONS]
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
    label = f"Control's {trial.outcome.null_name}"
    yield Listing("Trials with a false finding", label, ["Before", "After"], errors)
    bounds = [
        [f"{look.information:.3f}", *(ABSENT if z is None else f"{z:.3f}" for z in (look.before, look.after))]
        for look in result.critical_values
    ]
    yield Listing("Critical values of z", "Information", ["Before", "After"], bounds)
