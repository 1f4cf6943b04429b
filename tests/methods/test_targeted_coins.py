import numpy as np
import pytest
from scipy.stats import norm

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.spec.patients import Patients
from tests.methods.running import run_trials, shares
from tests.methods.support import arms_of, strata_of, trial_of

LOWER = {"outcome": {"type": "continuous", "better": "lower"}}
RATES = np.array([0.7, 0.4])


def probabilities_after(trial, assigned, outcomes=()):
    allocator, patient = Allocator.start(trial.method), Patients.one(trial, {}, None)
    allocator.state.tally.assigned[:, 0, 0] = assigned
    for arm, value in outcomes:
        allocator.observe(patient, np.array([arm]), np.array([float(value)]))
    return allocator.probabilities(patient)[:, 0]


def test_the_cap_bounds_an_arms_weight():
    # Shares 0.1 and 0.9 against a target of 0.5 give weights 12.5 and 0.5 × (5/9)².
    ahead = 0.5 * (5 / 9) ** 2
    for cap, behind in ((None, 12.5), (3, 3)):
        trial = trial_of({"method": "dbcd", "target": "ratio", "cap": cap})
        assert probabilities_after(trial, [1, 9])[0] == pytest.approx(behind / (behind + ahead))
        assert probabilities_after(trial, [0, 9])[0] == 1


@pytest.mark.parametrize("prior", [[0.2, 0.8], {"b": 0.8, "A": 0.2}])
def test_a_prior_is_worth_one_patient(prior):
    trial = trial_of({"method": "dbcd", "target": "odds", "gamma": 0, "prior": prior})
    assert probabilities_after(trial, [0, 0])[0] == pytest.approx(0.25 / (0.25 + 4))
    assert probabilities_after(trial, [1, 0], [(0, 1)])[0] == pytest.approx(1.5 / (1.5 + 4))


def test_a_continuous_target_waits_for_usable_estimates():
    trial = trial_of({"method": "dbcd", "target": "neyman", "gamma": 0}, **LOWER)
    first = [(0, 1), (0, 2), (0, 3)]
    assert probabilities_after(trial, [3, 3], [*first, (1, 0), (1, 6)])[0] == 0.5
    assert probabilities_after(trial, [3, 3], [*first, *[(1, 0.1)] * 3])[0] == 0.5
    assert probabilities_after(trial, [3, 3], [*first, (1, 0), (1, 3), (1, 6)])[0] == pytest.approx(0.25)


def first_share(weights):
    return weights[0] / np.sum(weights)


@pytest.mark.parametrize(
    ("design", "spec", "response", "limit"),
    [
        ({"method": "dbcd", "target": "urn"}, {}, RATES, first_share(1 / (1 - RATES))),
        ({"method": "dbcd", "target": "odds", "gamma": 0}, {}, RATES, first_share(RATES / (1 - RATES))),
        ({"method": "dbcd", "target": "ratio"}, {"arms": arms_of(2, 1)}, RATES, 2 / 3),
        ({"method": "dbcd", "target": "best", "min_probability": 0.2}, {}, [0.9, 0.1], 0.8),
        ({"method": "dbcd", "target": "zhang_rosenberger"}, LOWER, [9, 16], first_share([1 / 3, 2 / 4])),
        ({"method": "erade", "target": "rsihr"}, {}, RATES, first_share(np.sqrt(RATES))),
        ({"method": "erade", "target": "neyman"}, LOWER, [9, 16], 1 / 3),
        ({"method": "power_coin", "target": "probit", "scale": 4}, LOWER, [9, 11], norm.cdf(0.5)),
        ({"method": "reinforced_dbcd", "target": "urn"}, strata_of(2), RATES, first_share(1 / (1 - RATES))),
        # The share x solves x = (1 + 0.3)/4 + (1 − x)/2.
        ({"method": "dawd"}, {}, RATES, 0.55),
    ],
)
def test_the_share_converges_to_the_target(design, spec, response, limit):
    found = shares(run_trials(trial_of(design, **spec), response, 1500, batch=200, sd=[1, 2]))[0]
    # Four standard errors, and a start of about ten patients that are not yet on target.
    assert (
        abs(found.mean() - limit)
        < 4 * found.std() / np.sqrt(found.size) + 10 * abs(limit - 0.5) / 1500 + 1 / 1500
    )


@pytest.mark.parametrize("method", ["dbcd", "erade", "reinforced_dbcd"])
def test_the_open_arms_keep_to_their_target_after_a_closure(method):
    trial = trial_of({"method": method, "target": "ratio"}, arms=arms_of(1, 2, 1))
    allocator = run_trials(trial, [0.5] * 3, 100)
    allocator.close(np.array([True, False, False])[:, None, None])
    _, second, third = run_trials(trial, [0.5] * 3, 300, allocator=allocator).state.tally.assigned
    assert (second / (second + third)).mean() == pytest.approx(2 / 3, abs=0.007)


@pytest.mark.parametrize(
    ("design", "spec", "field"),
    [
        ({"method": "dbcd"}, {}, "design.target"),
        ({"method": "dbcd", "target": "urn"}, LOWER, "design.target"),
        ({"method": "dbcd", "target": "urn"}, {"arms": arms_of(2, 1)}, "arms"),
        ({"method": "dbcd", "target": "zhang_rosenberger"}, {}, "design.target"),
        ({"method": "dbcd", "target": "probit"}, LOWER | {"arms": arms_of(1, 1, 1)}, "design.target"),
        ({"method": "dbcd", "target": "urn", "scale": 2}, {}, "design.scale"),
        ({"method": "dbcd", "target": "urn", "prior": [0.5]}, {}, "design.prior"),
        ({"method": "dbcd", "target": "neyman", "prior": 0.2}, LOWER, "design.prior"),
        ({"method": "power_coin", "target": "urn"}, {"arms": arms_of(1, 1, 1)}, "arms"),
        ({"method": "dawd"}, LOWER, "outcome"),
    ],
)
def test_what_is_not_defined_is_refused(design, spec, field):
    with pytest.raises(InvalidInput) as refused:
        trial_of(design, **spec)
    assert refused.value.faults[0].field == field
