import json

import numpy as np
import pytest

from app.methods.allocator import Allocator
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from app.spec.patients import Patients
from tests.methods.support import REFERENCE

HISTORIES = [json.loads(line) for line in (REFERENCE / "allocations.jsonl").read_text("utf-8").splitlines()]


@pytest.mark.parametrize("history", HISTORIES, ids=lambda history: history["trial"]["id"])
def test_worked_history_is_reproduced(history):
    trial = Trial.parse(history["trial"])
    assert any(step.get("probabilities") for step in history["steps"])
    allocator, enrolled = Allocator.start(trial.method), {}
    for step in history["steps"]:
        if "enroll" in step:
            patient = Patients.one(trial, trial.read_covariates(step["covariates"]), step.get("site"))
            if step["probabilities"] is not None:
                found = allocator.probabilities(patient)[:, 0]
                assert found == pytest.approx(step["probabilities"], abs=1e-4), step["enroll"]
            arm = np.array([trial.arm_names.index(step["arm"])])
            enrolled[step["enroll"]] = patient, arm, allocator.assign(patient, arm)
        else:
            patient, arm, memo = enrolled[step["outcome"]]
            value = trial.outcome.number(trial.outcome.read("value", step["value"]))
            allocator.observe(patient, arm, np.array([value]), memo)


def test_every_method_has_a_worked_history():
    # Drop-the-loser's state depends on a second draw, which a history lacks. It has tests of its own.
    methods = {history["trial"]["design"]["method"] for history in HISTORIES}
    assert methods == set(METHODS) - {"drop_the_loser"}
