import numpy as np
import pytest

from app.methods.allocator import Allocator
from app.protocol.trial import Trial
from app.spec.patients import Patients
from tests.support.client import definition


def under_way(design, **changes):
    trial = Trial.parse(definition(design=design, **{"arms": ["a", "b", "c"]} | changes))
    allocator, random = Allocator.start(trial.method), np.random.default_rng(1)
    patients = [Patients.one(trial, {"sex": sex, "age": 50}, None) for sex in "FM"]
    for number in range(60):
        patient, arm = patients[number % 2], np.array([number % 3])
        memo = allocator.assign(patient, arm)
        allocator.observe(patient, arm, random.integers(2, size=1).astype(float), memo)
    allocator.close(trial.cells("c", {"sex": "M"}))
    return allocator, patients


@pytest.mark.parametrize("outcome", [{"type": "binary"}, {"type": "continuous", "better": "higher"}])
@pytest.mark.parametrize(
    "design",
    [{"method": "dbcd"}, {"method": "cara"}, {"method": "cara", "model": "regression", "factors": ["sex"]}],
)
def test_a_design_with_no_pull_assigns_by_its_target(design, outcome):
    allocator, patients = under_way(design | {"target": "neyman", "gamma": 0}, outcome=outcome)
    chances = np.stack([allocator.probabilities(patient) for patient in patients], axis=1)
    assert allocator.method.targets(allocator.state) == pytest.approx(chances)


def test_a_design_blind_to_outcomes_targets_the_ratio_of_the_open_arms():
    allocator, _ = under_way({"method": "complete"}, arms=[{"name": "a", "ratio": 2}, "b", "c"])
    expected = np.array([[1 / 2, 2 / 3], [1 / 4, 1 / 3], [1 / 4, 0]])
    assert allocator.method.targets(allocator.state)[..., 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "design", [{"method": "interacting_urns"}, {"method": "cara", "target": "odds", "model": "regression"}]
)
def test_some_designs_have_no_target_for_a_stratum(design):
    allocator, _ = under_way(design, strata=["sex"])
    assert allocator.method.targets(allocator.state) is None
