import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.inference.fitting.running_fit import empty_fit, include, predict
from tests.methods.by_hand import FACTORS, Queue, assert_mean

ATKINSON = {"method": "atkinson"}


@pytest.mark.parametrize("rho", [1, 2])
def test_loss_tends_to_smiths_limit(rho):
    design = ATKINSON | {"interactions": True, "rho": rho}
    queue = Queue(design, batch=600, covariates=FACTORS, strata=["sex", "stage"]).run(300)
    assert_mean((queue.lead**2 / queue.counts.sum(0)).sum(0), 6 / (1 + 2 * rho))  # columns/(1 + 2 rho)


def test_fit_stays_with_least_squares_when_columns_are_collinear_or_narrow():
    rng, fit, count = np.random.default_rng(1), empty_fit(5, 1), 3000
    level, codes = rng.integers(2, size=count), rng.choice([-1.0, 1.0], count)
    columns = np.array([np.ones(count), level, 1 - level, np.zeros(count), rng.uniform(-1, -0.998, count)])
    for at in range(count):
        if at in (30, 300, count - 1):
            coefficients = np.linalg.lstsq(columns[:, :at].T, codes[:at])[0]
            assert predict(fit, columns[:, [at]]) == pytest.approx(coefficients @ columns[:, at], abs=1e-5)
        include(fit, columns[:, [at]], codes[[at]], 1.0)


@pytest.mark.parametrize("seen", ["12", "23"])
def test_level_that_never_occurs_leaves_balancing_on(seen):
    queue = Queue(ATKINSON, covariates=FACTORS[1:]).give(0, 0, 1, stage=seen[0]).give(1, stage=seen[1])
    assert queue.chances(stage=seen[0]) == pytest.approx([0.2, 0.8])  # c = 1/3


@pytest.mark.parametrize(("rho", "first"), [(0, 0.5), (0.01, 0), (100, 0)])
def test_exact_fit_forces_the_other_arm_unless_rho_is_0(rho, first):
    queue = Queue(ATKINSON | {"rho": rho}, covariates=FACTORS[:1]).give(0, sex="f")
    assert queue.chances(sex="f")[0] == first


def test_far_extrapolation_gives_a_fair_coin():
    queue = Queue(ATKINSON | {"rho": 100}, covariates=[{"name": "dose", "min": 0, "max": 1e15}])
    assert queue.give(0, dose=0).give(1, dose=1e10).chances(dose=1e15) == pytest.approx([0.5, 0.5], abs=0.01)


def test_patients_without_a_choice_do_not_tilt_the_others():
    queue = Queue(ATKINSON | {"factors": ["stage"]}, covariates=FACTORS, strata=["sex"]).close(1, stratum=0)
    assert queue.give(0, 0, 0, sex="f", stage="1").chances(sex="m", stage="1").tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("parameters", "field"),
    [
        ({"factors": []}, "design.factors"),
        ({"interactions": True}, "design.factors"),
        ({"factors": ["x0"], "interactions": True}, "design.interactions"),
    ],
)
def test_undefined_designs_are_refused(parameters, field):
    with pytest.raises(InvalidInput, match=f"^{field}:"):
        Queue(ATKINSON | parameters, covariates=[{"name": f"x{n}", "min": 0, "max": 1} for n in range(50)])
