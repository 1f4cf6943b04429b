"""Measures every method with its default plan, for the docs and for the warnings: `make error-rates`."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from math import log
from pathlib import Path
from typing import Any

from app.methods.registry import METHODS
from app.protocol.measured import FILE, SIZES, TOLERATED, Measurement
from app.protocol.trial import Trial
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from scripts.paper_studies.page import filled, table

PAGE = Path(__file__).parents[1] / "docs/explanation/error-rates.md"
RATES = (0.1, 0.5, 0.9)
ODDS_RATIO = 2.5
NULL_TRIALS, POWER_TRIALS = 10_000, 2000

# A usual value for each parameter that has no default.
REQUIRED: dict[str, dict[str, Any]] = {
    "markov_chain": {"on_success": [[0.9, 0.1], [0.1, 0.9]], "on_failure": [[0.3, 0.7], [0.7, 0.3]]},
    "up_and_down": {"quantile": 0.3},
    "polya_urn": {"on_success": [[2, 0], [0, 2]], "on_failure": [[0, 1], [1, 0]]},
    "estimation_adjusted_urn": {"target": "rsihr"},
    "dbcd": {"target": "rsihr"},
    "erade": {"target": "rsihr"},
    "reinforced_dbcd": {"target": "rsihr"},
    "power_coin": {"target": "rsihr"},
    "cara": {"target": "rsihr"},
    "functional_urn": {"reinforcement": "play_the_winner"},
}
FACTORS = ("first", "second")
_SLOPE = 0.5


def default_trial(method: str, size: int) -> Trial:
    definition: dict[str, Any] = {
        "id": "default-plan",
        "arms": ["control", "new"],
        "outcome": {"type": "binary"},
        "sample_size": size,
        "design": {"method": method, **REQUIRED.get(method, {})},
        "monitoring": {},
    }
    stratified = METHODS[method].family == "outcomes and covariates" or method == "covariate_adjustable_coin"
    if stratified or METHODS[method].family == "covariates":
        definition["covariates"] = [{"name": name, "levels": ["low", "high"]} for name in FACTORS]
    return Trial.parse(definition | ({"strata": list(FACTORS)} if stratified else {}))


def rejection_rate(trial: Trial, rate: float, odds_ratio: float, trials: int) -> float:
    """`rate` is the control's, for a patient with one factor high and one low."""
    slopes = {covariate.name: {"high": _SLOPE} for covariate in trial.covariates}
    intercept = log(rate / (1 - rate)) - _SLOPE * len(slopes) / 2
    response = {
        "control": {"intercept": intercept, "slopes": slopes},
        "new": {"intercept": intercept + log(odds_ratio), "slopes": slopes},
    }
    return simulate(trial, Scenario.parse({"replications": trials, "response": response})).rejection_rate.mean


def measure(method: str, size: int, rate: float) -> Measurement:
    trial = default_trial(method, size)
    # Rounded as it is shown, so that a figure which reads 6.0% is not over 6%.
    error = round(rejection_rate(trial, rate, 1, NULL_TRIALS), 3)
    return Measurement(
        method, size, rate, error, round(rejection_rate(trial, rate, ODDS_RATIO, POWER_TRIALS), 2)
    )


def _cells(rows: Sequence[Measurement], method: str) -> Iterator[str]:
    for row in rows:
        if row.method == method:
            error = f"**{row.error:.1%}**" if row.error > TOLERATED else f"{row.error:.1%}"
            yield f"{error} / {row.power:.0%}"


def parts(rows: Sequence[Measurement]) -> dict[str, str]:
    header = ["method", *(f"n = {size}, rate {rate}" for size in SIZES for rate in RATES)]
    required = [
        [f"`{method}`", ", ".join(f"`{name}: {value}`" for name, value in given.items())]
        for method, given in REQUIRED.items()
    ]
    return {
        "default-plans": table(header, [[f"`{method}`", *_cells(rows, method)] for method in METHODS]),
        "required": table(["method", "parameters"], required),
    }


def regenerate() -> None:
    rows = [measure(method, size, rate) for method in METHODS for size in SIZES for rate in RATES]
    FILE.write_text("[\n" + ",\n".join(json.dumps(asdict(row)) for row in rows) + "\n]\n", encoding="utf-8")
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), parts(rows)), encoding="utf-8")


if __name__ == "__main__":
    regenerate()
