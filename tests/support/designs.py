"""A live trial for every registered method, and a history to run on it."""

import random
from contextlib import suppress

from app.common.errors import InvalidInput
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from tests.support.client import definition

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


def _accepted(design):
    for spec in _SPECS:
        with suppress(InvalidInput):
            Trial.parse(definition(design=design, **spec))
            return {"design": design, **spec}
    return None


def designs_of(name):
    """Changes to the test definition, one for each of the method's examples that fits it."""
    return list(filter(None, (_accepted({"method": name, **example}) for example in METHODS[name].examples)))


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
