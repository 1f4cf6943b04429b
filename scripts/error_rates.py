"""Measures the tables of docs/explanation/error-rates.md: `python -m scripts.error_rates`."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from app.analysis.monitoring.statistic import Contrasts
from app.methods.allocator import Allocator
from app.protocol.trial import Trial
from app.simulation import engine
from app.simulation.calibration import CalibrationOptions, CalibrationResult, calibrate
from app.simulation.cohorts import Arrivals, PatientSource
from app.simulation.history import EnrollmentStep, OutcomeStep, Step
from app.simulation.looks import SINGLE_TEST
from app.simulation.patient_log import PatientLog
from app.simulation.population import Population
from app.simulation.rerandomization import rerandomize
from app.simulation.results import SimulationResult
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from app.simulation.streams import Part
from scripts.paper_studies.page import filled, table

PAGE = Path(__file__).parents[1] / "docs/explanation/error-rates.md"
COMMON_RATES = (0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9)
OFF_GRID = (0.137, 0.238, 0.362, 0.587, 0.913)
ONE_LOOK = {"looks": [1], "min_outcomes": 0}
FRESH_SEED = 2  # calibration has 1


def urns(borrowing: str, plan: dict[str, Any], strata: int = 5, size: int = 200, **guards: float) -> Trial:
    return Trial.parse(
        {
            "id": "urns",
            "arms": ["control", "new"],
            "covariates": [{"name": "group", "levels": list("12345"[:strata])}],
            "strata": ["group"],
            "outcome": {"type": "binary"},
            "sample_size": size,
            "design": {"method": "interacting_urns", "borrowing": borrowing, **guards},
            "monitoring": {"scope": "strata"} | plan,
        }
    )


PUBLISHED = {
    "vanishing, Wald": urns("vanishing", ONE_LOOK | {"statistic": "wald"}),
    "similarity, Wald": urns("similarity", ONE_LOOK | {"statistic": "wald"}),
    "similarity, score": urns("similarity", ONE_LOOK | {"statistic": "score"}),
    "similarity, arcsine": urns("similarity", ONE_LOOK | {"statistic": "arcsine"}),
}
DESIGNS = PUBLISHED | {
    "three looks": urns("vanishing", {"statistic": "arcsine"}, 4, 160, burn_in=5, min_probability=0.1)
}


def calibrated(trial: Trial, nominal_alpha: float) -> Trial:
    document = trial.document()
    return Trial.parse(document | {"monitoring": document["monitoring"] | {"nominal_alpha": nominal_alpha}})


def fresh(trial: Trial, control: object, new: object, **more: object) -> SimulationResult:
    return simulate(
        trial, Scenario.parse({"seed": FRESH_SEED, "response": {"control": control, "new": new}} | more)
    )


def false_findings(trial: Trial, control: object, new: object = None, **more: object) -> str:
    found = fresh(trial, control, new or control, **more).false_rejection_rate
    assert found is not None
    return f"{found.mean:.1%}"


class _Kept(list[engine.EnrolledCohort]):
    def record(self, enrolled: engine.EnrolledCohort) -> None:
        self.append(enrolled)


def p_values(trial: Trial, scenario: Scenario, repeats: int) -> Iterator[tuple[float, float | None]]:
    """For each simulated trial with one comparison and no delay: its Wald z, and its re-randomization p."""
    part, kept = Part(0, scenario.replications, 0, scenario.replications), _Kept()
    allocator = Allocator.start(trial.method, part.trials)
    run = engine.Run(
        PatientLog(allocator, trial.sample_size), scenario.seed, part, Arrivals(), [kept], lambda _: None
    )
    for cohort in PatientSource(Population.of(trial, scenario), part).cohorts(1):
        run.enroll(cohort)
    z = Contrasts(run.log.data(), SINGLE_TEST.model_copy(update={"statistic": "wald"})).benefit_z[0, 0]
    for column in range(part.trials):
        steps: list[Step] = []
        for position, enrolled in enumerate(kept):
            patient = enrolled.cohort.patients(0, run.trials).only(np.array([column]))
            steps += [EnrollmentStep(patient), OutcomeStep(position, enrolled.value[0, column])]
        data = run.log.data().of_trials(slice(column, column + 1))
        yield z[column], rerandomize(trial, steps, data, repeats, seed=1000 + column).comparisons[0].p


def rejections_under_drift(size: int, drift: float, trials: int, repeats: int) -> tuple[float, float]:
    """By the Wald test and by re-randomization, at 5%, when the arms are equal and rise from 0.1 together."""
    definition = {
        "id": "drift",
        "arms": ["control", "new"],
        "outcome": {"type": "binary"},
        "sample_size": size,
    }
    trial = Trial.parse(definition | {"design": {"method": "thompson"}})
    scenario = Scenario.parse(
        {"replications": trials, "response": {"control": 0.1, "new": 0.1}, "drift": drift}
    )
    z, p = np.array(list(p_values(trial, scenario, repeats)), dtype=float).T
    return float((np.abs(z) >= 1.959964).mean()), float((p <= 0.05).mean())


def _calibration_row(name: str, result: CalibrationResult, seconds: float) -> list[str]:
    last = result.critical_values[-1]
    worst = [max(getattr(error, when).mean for error in result.errors) for when in ("before", "after")]
    changes = [f"{last.before:.2f} → {last.after:.2f}", f"{worst[0]:.1%} → {worst[1]:.1%}"]
    return [name, f"{result.nominal_alpha:g}", *changes, f"{seconds:.0f} s"]


def _calibration_parts() -> dict[str, str]:
    rows, pairs = [], {}
    for name, trial in DESIGNS.items():
        start = time.process_time()
        result = calibrate(trial, CalibrationOptions())
        rows.append(_calibration_row(name, result, time.process_time() - start))
        pairs[name] = trial, calibrated(trial, result.nominal_alpha)
    header = ["design", "`nominal_alpha`", "final critical value", "worst error on the grid", "CPU time"]
    return {"calibration": table(header, rows)} | _fresh_parts(pairs)


def _fresh_parts(pairs: dict[str, tuple[Trial, Trial]]) -> dict[str, str]:
    off_grid, power, outside = [], [], []
    for name, (before, after) in pairs.items():
        off_grid.append(
            [name, *(f"{false_findings(before, r)} → {false_findings(after, r)}" for r in OFF_GRID)]
        )
        power.append(
            [name, *(_power(before, after, *rates) for rates in ((0.3, 0.5), (0.3, 0.7), (0.1, 0.5)))]
        )
        count = after.stratum_count
        unequal, partly = [0.1, 0.9, 0.3, 0.7, 0.5][:count], [0.3] + [0.7] * (count - 1)
        cases = (
            false_findings(after, unequal),
            false_findings(after, 0.3, partly),
            false_findings(after, 0.2, drift=0.3),
        )
        outside.append([name, *cases])
    return {
        "off-grid": table(["success rate", *map(str, OFF_GRID)], off_grid),
        "power": table(["control, new", "0.3, 0.5", "0.3, 0.7", "0.1, 0.5"], power),
        "outside": table(["design", "strata differ", "one null true", "time trend"], outside),
    }


def _power(before: Trial, after: Trial, control: float, new: float) -> str:
    return " → ".join(f"{fresh(trial, control, new).rejection_rate.mean:.1%}" for trial in (before, after))


def regenerate() -> None:
    published = [[name, *(false_findings(t, rate) for rate in COMMON_RATES)] for name, t in PUBLISHED.items()]
    drifting = [
        [f"0.1 to {0.1 + drift:g}", *(f"{rate:.1%}" for rate in rejections_under_drift(60, drift, 1000, 199))]
        for drift in (0.4, 0.8)
    ]
    parts = _calibration_parts() | {
        "published": table(["success rate", *map(str, COMMON_RATES)], published),
        "drift": table(["success rate over the trial", "Wald test", "re-randomization test"], drifting),
    }
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), parts), encoding="utf-8")


if __name__ == "__main__":
    regenerate()
