"""Trials in mid-course: how a release starts them, and how it and every later version carry them on.

The `carry_on` functions must go on sending the same requests, since the releases' answers are stored.
"""

import random
from hashlib import sha256

from app.methods.registry import METHODS
from tests.support.client import DEFINITION, RunningTrial, body
from tests.support.designs import designs_of

YOUNG, MIDDLE, OLD = AGES = 30, 55, 80
SITES = ["north", "south"]
# Every example of every method fits these.
SETTING = {
    "covariates": [DEFINITION["covariates"][0], {"name": "age", "min": 18, "max": 110, "cuts": [45, 65]}],
    "strata": ["age"],
    "sites": SITES,
}
BLOCKS = {"design": {"method": "permuted_blocks"}}
CONTINUOUS = {"outcome": {"type": "continuous", "better": "lower", "min": 0, "max": 10}}
MONITORED = {
    "wald-overall": BLOCKS | {"monitoring": {}},
    "wald-strata": {"monitoring": {"scope": "strata", "min_outcomes": 2}},
    "score-overall": {"monitoring": {"statistic": "score", "spending": "pocock"}},
    "score-strata": BLOCKS | {"monitoring": {"statistic": "score", "scope": "strata", "min_outcomes": 2}},
    "wald-margin": BLOCKS | {"monitoring": {"sided": 1, "margin": 0.1, "futility": {"beta": 0.2}}},
    "continuous-overall": BLOCKS | CONTINUOUS | {"monitoring": {"sided": 1, "nominal_alpha": 0.04}},
    "continuous-strata": BLOCKS | CONTINUOUS | {"monitoring": {"scope": "strata", "min_outcomes": 2}},
    "manual": BLOCKS | {"monitoring": {}},
    "closed-arm": BLOCKS | {"arms": ["control", "treatment", "third"], "monitoring": {"min_outcomes": 2}},
}


class Clinic:
    """Sends a trial synthetic patients and outcomes, the same ones for the same seed."""

    def __init__(self, trial, seed):
        self.trial, self.rng = trial, random.Random(f"{trial.id} {seed}")
        self.definition = body(trial.admin.get())["definition"]
        self.binary = self.definition["outcome"]["type"] == "binary"

    def pick(self, values):
        return values[int(self.rng.random() * len(values))]  # only random() is stable between Pythons

    def enroll(self, participant, ages=AGES):
        site = self.pick(self.definition["sites"] or [None])
        self.trial.enroll(participant, site, sex=self.pick("FM"), age=self.pick(ages) + self.pick(range(9)))

    def record(self, participant):
        value = self.pick(["alive", "dead"]) if self.binary else round(1 + 8 * self.rng.random(), 1)
        return self.trial.record(participant, value)["value"]

    def treat(self, prefix, count, ages=AGES):
        for number in range(count):
            self.enroll(f"{prefix}{number}", ages)
            self.record(f"{prefix}{number}")

    def record_wrongly(self, participant):
        value = self.record(participant)
        self.trial.correct(participant, {"alive": "dead", "dead": "alive"}.get(value, 0.5), value)

    def close_last_arm(self, stratum=None):
        labels = None if stratum is None else self.trial.state()[stratum]["stratum"]
        body(self.trial.try_close(self.definition["arms"][-1]["name"], labels), 201)

    def look(self, number):
        return self.trial.look(number, reason="the board's meeting")

    def assignments(self, count):
        events = self.trial.events(type="participant_randomized")[-count:]
        return [{name: each["sealed"][name] for name in ("arm", "probabilities", "draws")} for each in events]


def start_design(unit, trial_id, changes):
    """Past any burn-in, with a correction, an arm closed for the old, and two outcomes still to come."""
    clinic = Clinic(unit.trial(id=trial_id, **changes), "start")
    clinic.treat("A", 4)
    clinic.treat("B", 12, [YOUNG])
    clinic.enroll("C1")
    clinic.record_wrongly("C1")
    clinic.close_last_arm(stratum=2)
    clinic.enroll("W1", [YOUNG])
    clinic.enroll("W2", [MIDDLE])


def carry_on_design(trial):
    """The next patients: at once, after outcomes, after a correction, and after a closure."""
    clinic = Clinic(trial, "carry on")
    two_arms = len(clinic.definition["arms"]) == 2
    clinic.enroll("N1", [YOUNG if two_arms else OLD])
    clinic.record("W2")
    clinic.record("N1")
    clinic.enroll("N2", [MIDDLE])
    clinic.record_wrongly("W1")
    clinic.enroll("N3", [YOUNG])
    clinic.close_last_arm(stratum=1 if two_arms else None)
    clinic.enroll("N4", [YOUNG])
    return clinic.assignments(4)


def start_monitored(unit, name):
    clinic = Clinic(unit.trial(id=name, sample_size=72, **MONITORED[name]), "start")
    clinic.treat("A", 24)
    if name == "manual":
        clinic.trial.manual("M1", "treatment")
        clinic.record("M1")
    clinic.look(1)
    if name == "closed-arm":
        clinic.close_last_arm()
    clinic.treat("B", 16)
    clinic.look(2)
    clinic.enroll("W1")


def past_looks(trial):
    """The first two looks. Their reports are stored when first read, so they stay the same to the byte."""
    reports = {
        edition: trial.board.get("/looks/2/report", edition=edition).raise_for_status().content
        for edition in ("open", "closed")
    }
    return {
        "looks": trial.statistician.everything("/looks")[:2],
        "reports": {edition: sha256(content).hexdigest() for edition, content in reports.items()},
    }


def carry_on_monitored(trial):
    clinic = Clinic(trial, "carry on")
    clinic.record_wrongly("W1")
    clinic.treat("N", 4)
    return {"assignments": clinic.assignments(4), "comparisons": clinic.look(3)["comparisons"]}


def freeze(unit, back_up):
    """Starts the trials, calls `back_up`, carries them on, and gives the record of what was answered."""
    designs = {
        f"{name.replace('_', '-')}-{number}": changes
        for name in METHODS
        for number, changes in enumerate(designs_of(name, **SETTING))
    }
    assert len(designs) == sum(len(method.examples) for method in METHODS.values())
    for trial_id, changes in designs.items():
        start_design(unit, trial_id, changes)
    for name in MONITORED:
        start_monitored(unit, name)
    draft = unit.draft(id="draft", sample_size=36, monitoring={}, **BLOCKS)
    monitored = [RunningTrial(unit, name) for name in MONITORED]
    record = {
        "tokens": {
            role: unit.token(role, None, None) for role in ("admin", "statistician", "board", "auditor")
        }
        | {role: unit.token(role, None, "*") for role in ("site", "pharmacy")},
        "definitions": {trial.id: body(trial.admin.get())["definition"] for trial in [*monitored, draft]},
        "past_looks": {trial.id: past_looks(trial) for trial in monitored},
    }
    back_up()
    return record | {
        "designs": {name: carry_on_design(RunningTrial(unit, name)) for name in designs},
        "monitored": {trial.id: carry_on_monitored(trial) for trial in monitored},
    }
