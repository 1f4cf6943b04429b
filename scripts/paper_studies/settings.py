"""The trials and scenarios of the two papers."""

from typing import Any

from app.protocol.trial import Trial
from app.simulation.scenario import Scenario

SIZES = (50, 100, 200)
# Aletti et al., the interacting urns design, Tables 1 and 2: the two arms' success rates in five strata.
RATES: dict[str, tuple[Any, Any]] = {
    "Unrelated": ([0.9, 0.4, 0.6, 0.8, 0.2], [0.45, 0.85, 0.75, 0.6, 0.95]),
    "Constant": ([0.5] * 5, [0.1] * 5),
    "S1": ([0.5, 0.5, 0.5, 0.3, 0.3], [0.3, 0.3, 0.3, 0.1, 0.1]),
    "S2": ([0.3] * 5, [0.1, 0.1, 0.1, 0.5, 0.5]),
    "S3": ([0.56, 0.5, 0.55, 0.44, 0.45], [0.45, 0.55, 0.5, 0.42, 0.58]),
    "S4": ({"beta": [49.5, 49.5]}, {"beta": [3.5, 31.5]}),
    "S5": ({"beta": [49.5, 49.5]}, {"beta": [49.5, 49.5]}),
}
RARE = [0.3, 0.3, 0.05, 0.05, 0.3]
BORROWINGS = ("vanishing", "similarity", "model")
DESIGNS = ("complete", *BORROWINGS)


def urns_trial(design: str, size: int, initial_balls: int) -> Trial:
    urns = {"method": "interacting_urns", "borrowing": design, "initial_balls": initial_balls}
    return Trial.parse(
        {
            "id": design,
            "arms": ["first", "second"],
            "covariates": [{"name": "stratum", "levels": list("12345")}],
            "strata": ["stratum"],
            "outcome": {"type": "binary"},
            "sample_size": size,
            "design": {"method": "complete"} if design == "complete" else urns,
        }
    )


def urns_scenario(name: str, replications: int, rare: bool = False) -> Scenario:
    response = dict(zip(("first", "second"), RATES[name], strict=True))
    return Scenario.parse(
        {"replications": replications, "response": response, "covariates": {"stratum": RARE} if rare else {}}
    )


def sepsicool(design: dict[str, str], stratified: bool, replications: int) -> tuple[Trial, Scenario]:
    """Aletti, Ghiglietti and Rosenberger (2018), section 5.3. Unstratified, cooling has its mean rate."""
    trial = {
        "id": "sepsicool",
        "arms": ["standard", "cooling"],
        "covariates": [{"name": "severity", "levels": ["low", "high"]}],
        "strata": ["severity"] if stratified else [],
        "outcome": {"type": "binary"},
        "sample_size": 450,
        "design": design,
    }
    response = {"standard": 0.657, "cooling": [0.842, 0.406] if stratified else (0.842 + 0.406) / 2}
    return Trial.parse(trial), Scenario.parse({"replications": replications, "response": response})


def replications_for(design: str, replications: int) -> int:
    """`model` fits a distribution after every outcome, and would take most of the time."""
    return max(replications // 4, 2) if design == "model" else replications
