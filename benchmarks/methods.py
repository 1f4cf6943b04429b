"""What the slowest methods and the most strata cost in a live trial: python -m benchmarks.methods"""

from statistics import median
from typing import Any

from benchmarks.clients import Server, serving
from benchmarks.growth import enrollment, outcome
from benchmarks.trials import fill, open_trial, throwaway

PARTICIPANTS, ROUNDS, EACH = 1000, 8, 8
TWENTY = [f"arm {number}" for number in range(20)]
FUNCTIONAL = {"method": "functional_urn", "reinforcement": "play_the_winner"}
MODEL = {"method": "interacting_urns", "borrowing": "model"}
CASES: dict[str, dict[str, Any]] = {
    "interacting_urns": {},
    "interacting_urns, model": {"design": MODEL},
    "cara, regression": {"design": {"method": "cara", "target": "rsihr", "model": "regression"}},
    "functional_urn, regression": {"design": FUNCTIONAL | {"model": "regression"}},
    "thompson, 20 arms": {"design": {"method": "thompson"}, "arms": TWENTY},
    "interacting_urns, 2,000 strata": {"strata": 2000},
    "functional_urn, 2,000 strata": {"strata": 2000, "design": FUNCTIONAL},
    "interacting_urns, 2,000 strata, 20 arms": {"strata": 2000, "arms": TWENTY},
    "interacting_urns, model, 2,000 strata, 20 arms": {"strata": 2000, "arms": TWENTY, "design": MODEL},
}


def turn(server: Server, case: int, first: int) -> list[float]:
    """The milliseconds of an enrollment and of an outcome."""
    numbers, trial = range(first, first + EACH), f"/v1/trials/case-{case}"
    senders = [
        iter([request(trial, number) for number in numbers]).__next__ for request in (enrollment, outcome)
    ]
    return [server.run("site", [sender], EACH).milliseconds() for sender in senders]


def main() -> None:
    with throwaway() as installation:
        service = installation.service
        for case, changes in enumerate(CASES.values()):
            fill(service, open_trial(service, f"case-{case}", sample_size=5000, **changes), PARTICIPANTS)
        with serving(service) as server:
            rounds = [[turn(server, case, at * EACH) for case in range(len(CASES))] for at in range(ROUNDS)]
    costs = [[median(turns[case][kind] for turns in rounds) for kind in (0, 1)] for case in range(len(CASES))]
    print(
        f"{'over the first row':48}enrollment  outcome   (first row: {costs[0][0]:.1f} and {costs[0][1]:.1f} ms)"
    )
    for name, (enrolling, recording) in zip(CASES, costs, strict=True):
        print(f"{name:48}{enrolling / costs[0][0]:10.1f}{recording / costs[0][1]:9.1f}")


if __name__ == "__main__":
    main()
