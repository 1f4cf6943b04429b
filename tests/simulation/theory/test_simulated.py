"""The methods themselves, run until their shares are near the theory."""

import numpy as np
import pytest

from app.methods.allocator import Allocator
from app.simulation.theory import theory_of
from tests.methods.running import run_trials, shares
from tests.simulation.theory.cases import case, design_of, values

TRIALS, PATIENTS = 1000, 600
THREE, TWO_STRATA = (0.5, 0.35, 0.2), [(0.6, 0.2), (0.4, 0.4), (0.3, 0.6)]
MEANS = [(4, 6), (5, 5), (6, 3)]
TABLES = {"on_success": [[1, 1, 2], [1, 0, 1], [2, 2, 1]], "on_failure": [[0, 2, 1], [1, 0, 0], [1, 1, 0]]}
CASES = [
    (design_of("urn_design"), THREE, {}),
    (design_of("atkinson"), TWO_STRATA[:2], {}),
    (design_of("play_the_winner", alpha=1), (0.6, 0.5, 0.4), {"missing": 0.3}),
    (design_of("play_the_winner", cyclic=True, min_probability=0.1), TWO_STRATA, {}),
    (design_of("up_and_down", quantile=0.3), (0.9, 0.7, 0.4), {"missing": 0.2}),
    (design_of("randomized_play_the_winner"), THREE, {"missing": 0.4}),
    (design_of("randomized_play_the_winner"), (6, 7, 9), {"sds": (2, 3, 4)}),
    (design_of("polya_urn", **TABLES), THREE, {"missing": 0.3}),
    (design_of("drop_the_loser", min_probability=0.1), THREE, {"missing": 0.3}),
    (design_of("dbcd", target="rsihr", burn_in=5), THREE, {"missing": 0.3}),
    (design_of("erade", target="urn", burn_in=5), TWO_STRATA, {}),
    (design_of("reinforced_dbcd", target="zhang_rosenberger", burn_in=5), MEANS, {"sds": (1, 1.5, 1.2)}),
    (design_of("dawd"), THREE[:2], {}),
    (design_of("power_coin", target="probit", scale=3, burn_in=5), (4, 5), {"sds": (3, 4)}),
    (design_of("cara", target="neyman", burn_in=10), MEANS, {"sds": (1, 1.5, 1.2)}),
]


class Losing:
    """An allocator from which some outcomes are kept."""

    def __init__(self, trial, missing):
        self.inner, self.missing, self.rng = (
            Allocator.start(trial.method, TRIALS),
            missing,
            np.random.default_rng(2),
        )

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def observe(self, patients, arm, value, memo):
        seen = self.rng.random(TRIALS) >= self.missing
        self.inner.observe(
            patients.only(seen), arm[seen], value[seen], None if memo is None else memo[..., seen]
        )


def assert_near(found, simulated, patients):
    """Within four standard errors. A share may also be off by the two patients or so that a start costs."""
    variance = values(found.variance)
    error = np.sqrt(variance / (patients * TRIALS))
    assert (np.abs(simulated.mean(-1) - values(found.allocation)) < 4 * error + 2 / patients).all()
    assert patients * simulated.var(-1, ddof=1) == pytest.approx(variance, rel=4 * np.sqrt(2 / TRIALS))


def check(trial, truth, allocator, patients=PATIENTS):
    found = theory_of(trial, truth)
    run_trials(
        trial,
        truth.means,
        patients,
        TRIALS,
        sd=1 if trial.outcome.is_rate else truth.sds,
        allocator=allocator,
    )
    assert_near(found, allocator.state.tally.assigned.sum(1) / patients, patients)
    for position, stratum in enumerate(found.strata):
        assert_near(stratum, shares(allocator)[:, position], patients)


@pytest.mark.parametrize(("design", "means", "options"), CASES, ids=[each[0]["method"] for each in CASES])
def test_limit_and_variance(design, means, options):
    trial, truth = case(design, means, **options)
    check(trial, truth, Losing(trial, truth.missing))


def test_the_functional_urn_when_it_knows_the_rates():
    design = design_of("functional_urn", reinforcement="play_the_winner")
    trial, truth = case(design, [(0.4, 0.2), (0.3, 0.3), (0.2, 0.45)], missing=0.3)
    allocator = Losing(trial, truth.missing)
    allocator.state.binary_tally.outcomes[:] = 1e9
    allocator.state.binary_tally.successes[:] = 1e9 * truth.means[..., None]
    check(trial, truth, allocator)


def test_a_coin_that_pulls_one_way_is_half_normal():
    trial, truth = case(design_of("efron", p=0.5, p_ahead=0.1), THREE[:2])
    simulated = shares(run_trials(trial, truth.means, PATIENTS, TRIALS))[0]
    variance = theory_of(trial, truth).variance["A"]
    # A half-normal's kurtosis is 3.87, which sets the standard error of its sample variance.
    assert PATIENTS * simulated.var(ddof=1) == pytest.approx(variance, rel=4 * np.sqrt(2.87 / TRIALS))


def test_interacting_urns_with_little_borrowing():
    """The initial balls pull estimates to 1/2 and bias a share by the order of ln(n)/n: hence rates near it."""
    trial, truth = case(design_of("interacting_urns", psi_max=0.1), [(0.55, 0.42), (0.5, 0.5), (0.45, 0.55)])
    check(trial, truth, Allocator.start(trial.method, TRIALS), patients=5000)
