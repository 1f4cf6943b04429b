"""CPU time per simulated patient on one core, over a plain C loop: python -m benchmarks.simulation [WORD]"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from app.protocol.trial import Trial
from app.simulation.executors import LocalPool
from app.simulation.run import simulate
from app.simulation.scenario import Scenario

REPEATS = 5
FACTORS = [{"name": name, "levels": list("1234"[:count])} for name, count in (("a", 2), ("b", 3), ("c", 4))]
MARGINS = {"covariates": FACTORS}
CELLS = MARGINS | {"strata": ["a", "b", "c"]}
TWO = {"covariates": FACTORS[:1], "strata": ["a"]}
FIVE = {"covariates": [{"name": "a", "levels": list("12345")}], "strata": ["a"]}
REGRESSION = {"covariates": [FACTORS[0], {"name": "age", "min": 18, "max": 90}], "sample_size": 200}
BY_FIVE = {"control": [0.9, 0.4, 0.6, 0.8, 0.2], "treatment": [0.45, 0.85, 0.75, 0.6, 0.95]}
SURVIVAL = {
    "outcome": {"type": "time_to_event", "better": "longer", "unit": "months", "events": 250},
    "monitoring": {"looks": [0.5, 1.0], "sided": 1, "alpha": 0.025},
}
TIMES = {
    "response": {"control": {"median": 12}, "treatment": {"hazard_ratio": 0.7}},
    "accrual": {"duration": 24},
}


class Case(NamedTuple):
    goal: int  # in C loops
    spec: dict[str, Any]
    design: dict[str, Any]
    replications: int = 5000
    scenario: dict[str, Any] | None = None
    yardstick: str = "minimization.c"

    @property
    def name(self) -> str:
        outcome = [self.spec["outcome"]["type"]] if "outcome" in self.spec else []
        return ", ".join(map(str, [*self.design.values(), *outcome]))


CASES = [
    Case(12, MARGINS, {"method": "minimization"}),
    Case(12, MARGINS, {"method": "hu_hu"}),
    Case(12, CELLS, {"method": "permuted_blocks"}),
    Case(12, CELLS, {"method": "efron"}),
    Case(12, CELLS, {"method": "big_stick"}),
    Case(12, CELLS, {"method": "adjustable_coin"}),
    Case(12, CELLS, {"method": "covariate_adjustable_coin"}),
    Case(12, CELLS, {"method": "wei_coin"}),
    Case(12, CELLS, {"method": "urn_design"}),
    Case(12, CELLS, {"method": "block_urn"}),
    Case(60, MARGINS, {"method": "atkinson"}),
    Case(15, {}, {"method": "randomized_play_the_winner"}),
    Case(15, {}, {"method": "drop_the_loser"}),
    Case(15, {}, {"method": "dbcd", "target": "urn"}),
    Case(30, FIVE, {"method": "interacting_urns", "borrowing": "vanishing"}),
    Case(30, FIVE, {"method": "interacting_urns", "borrowing": "similarity"}),
    Case(30, TWO, {"method": "functional_urn", "reinforcement": "play_the_winner"}),
    Case(1000, FIVE, {"method": "interacting_urns", "borrowing": "model"}, 625),
    Case(5000, REGRESSION, {"method": "cara", "model": "regression", "target": "odds"}, 625),
    Case(30, SURVIVAL, {"method": "complete"}, scenario=TIMES, yardstick="floor.c"),
    Case(30, SURVIVAL, {"method": "permuted_blocks"}, scenario=TIMES, yardstick="floor.c"),
]


def inputs(case: Case) -> tuple[Trial, Scenario]:
    base = {
        "id": "speed",
        "arms": ["control", "treatment"],
        "outcome": {"type": "binary"},
        "sample_size": 500,
    }
    response = BY_FIVE if case.spec == FIVE else {"control": 0.4, "treatment": 0.6}
    return (
        Trial.parse(base | case.spec | {"design": case.design}),
        Scenario.parse({"replications": case.replications, "response": response} | (case.scenario or {})),
    )


def nanoseconds(case: Case) -> float:
    """All of `simulate`: covariates, outcomes, every figure and the theory."""
    trial, scenario = inputs(case)
    start = time.process_time()
    simulate(trial, scenario)
    return (time.process_time() - start) * 1e9 / (trial.sample_size * scenario.replications)


def main() -> None:
    cases = [case for case in CASES if all(word in case.name for word in sys.argv[1:])]
    # The pool's one worker has one BLAS thread.
    with tempfile.TemporaryDirectory() as folder, LocalPool(1) as pool:
        loops: dict[str, list[float]] = {case.yardstick: [] for case in cases}
        for source in loops:
            program = Path(folder, source).with_suffix("")
            subprocess.run(["cc", "-O2", "-o", program, Path(__file__).with_name(source)], check=True)
        rounds = []
        # A case's repeats are spread over the run, so that one slow spell of the machine cannot take them all.
        for _ in range(REPEATS):
            for source, found in loops.items():
                program = Path(folder, source).with_suffix("")
                found += [float(subprocess.check_output([program]).split()[0]) for _ in range(3)]
            rounds.append(list(pool.map(nanoseconds, cases)))
    times = [min(repeats) for repeats in zip(*rounds, strict=True)]
    for source, found in loops.items():
        print(f"C loop ({source}): {min(found):.1f} ns a patient")
    print(f"{'design':36}{'ns':>8}{'C loops':>9}{'goal':>6}")
    for case, best in zip(cases, times, strict=True):
        print(f"{case.name:36}{best:8.0f}{best / min(loops[case.yardstick]):9.1f}{case.goal:6}")


if __name__ == "__main__":
    main()
