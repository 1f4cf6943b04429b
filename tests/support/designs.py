"""A live trial for every registered method, and a history to run on it."""

import random

from app.methods.registry import METHODS
from tests.support.client import DEFINITION
from tests.support.refusals import refusals

_SPECS = [
    {"arms": arms, "outcome": outcome}
    for outcome in (
        {"type": "binary", "success": "alive", "failure": "dead"},
        {"type": "continuous", "better": "lower", "min": 0, "max": 10},
        {"type": "continuous", "better": "higher", "min": 0, "max": 10},
    )
    for arms in (
        ["control", "treatment", "third"],
        ["control", "treatment"],
        [{"name": "control", "ratio": 2}, "treatment"],
    )
]


def designs_of(name, **changes):
    """Changes to the test definition, one for each of the method's examples that should fit it.

    The code is not asked, so a design that it wrongly refuses fails the test that uses it.
    """
    found = []
    for example in METHODS[name].examples:
        design = {"method": name, **example}
        fitting = [spec for spec in _SPECS if not refusals(design, DEFINITION | spec | changes)]
        found += [{"design": design, **spec, **changes} for spec in fitting[:1]]
    assert found, f"No example of {name} fits the test definition."
    return found


def outcome_for(changes, rng):
    return (
        rng.choice(["alive", "dead"])
        if changes["outcome"]["type"] == "binary"
        else round(rng.uniform(0, 10), 1)
    )


def run_history(trial, changes, numbers, seed=1, site=None):
    """Enrolls P<number>, with outcomes that come late, out of order or never. Returns those recorded."""
    rng, waiting, recorded = random.Random(seed), [], {}
    for number in numbers:
        waiting.append(trial.enroll(f"P{number}", site, sex=rng.choice("FM"), age=rng.randint(18, 110))["id"])
        if len(waiting) > 2:
            participant = waiting.pop(rng.randrange(len(waiting)))
            recorded[participant] = trial.record(participant, outcome_for(changes, rng))["value"]
    return recorded
