"""Short ways to write a trial and a scenario, and to compare a Monte Carlo figure with its true value."""

from app.protocol.trial import Trial
from app.simulation.run import simulate
from app.simulation.scenario import Scenario

AGE = {"name": "age", "min": 20, "max": 80, "cuts": [50]}
SEX = {"name": "sex", "levels": ["F", "M"]}
BY_SEX = {"covariates": [SEX], "strata": ["sex"]}
SCORE = {"type": "continuous", "better": "lower"}


def trial_of(design="complete", **changes):
    design = {"method": design} if isinstance(design, str) else design
    base = {"id": "t", "arms": ["A", "B"], "outcome": {"type": "binary"}, "sample_size": 40}
    return Trial.parse(base | {"design": design} | changes)


def scenario_of(**changes):
    return Scenario.parse({"replications": 2000, "response": {"A": 0.6, "B": 0.4}} | changes)


def run(trial, **scenario):
    return simulate(trial, scenario_of(**scenario))


def near(figure, expected, reference_error=0.0):
    """Within four standard errors, which a right figure misses once in 16,000 seeds."""
    return abs(figure.mean - expected) <= 4 * (figure.se**2 + reference_error**2) ** 0.5
