"""The warning about predictable assignments, against a simulated site that tries to predict them."""

import re

import pytest

from app.methods.registry import METHODS
from app.protocol.trial import Trial
from tests.methods.guessing import foresight
from tests.support.client import body, definition
from tests.support.designs import designs_of

PREDICTABLE = re.compile("predict|force|blind")
SITES = {"sites": ["north", "south", "east"]}
RSIHR = {"target": "rsihr"}


def trial_of(**changes):
    return Trial.parse(definition(**{"sample_size": 120} | changes))


def warned(trial):
    return any(map(PREDICTABLE.search, trial.warnings()))


def foreseen(trial):
    """Over the documented limits, with a point to spare for the error of 100 simulated trials."""
    found = foresight(trial)
    return found.advantage > 0.11 or (
        found.forced > 0.02 and (len(trial.sites) < 2 or "site" in trial.strata)
    )


def test_the_simulated_site_agrees_with_theory():
    blocks = foresight(trial_of(design={"method": "permuted_blocks", "block_sizes": [4]}, strata=[]))
    assert blocks == pytest.approx((1 / 3, 17 / 24 - 1 / 2), abs=0.01)
    assert foresight(trial_of(design={"method": "complete"})) == (0, 0)


@pytest.mark.parametrize("name", METHODS)
def test_no_example_that_a_site_can_predict_goes_without_a_warning(name):
    for changes in designs_of(name, sites=["only"]):
        trial = trial_of(**changes)
        assert warned(trial) or not foreseen(trial), changes


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.can_be_blinded])
def test_a_double_blind_trial_gets_no_such_warning(name):
    for changes in designs_of(name, **SITES, strata=["site", "age"], blinding="double"):
        assert not warned(trial_of(**changes)), changes


@pytest.mark.parametrize(
    ("name", "loose", "tight", "changes"),
    [
        ("big_stick", {"limit": 26}, {}, {}),
        ("big_stick", {"limit": 26}, {}, SITES | {"strata": ["site"]}),
        ("block_urn", {"sets": 10}, {}, {}),
        ("efron", {"p": 0.6}, {}, {}),
        ("adjustable_coin", {"a": 1}, {"a": 4}, {}),
        ("urn_design", {}, {"initial_balls": 0}, {"sample_size": 30}),
        ("minimization", {"p": 0.6}, {}, {}),
        ("minimization", {}, {"factors": ["site", "sex"]}, SITES),
        ("hu_hu", {"p": 0.6}, {}, {}),
        ("atkinson", {"rho": 1}, {"rho": 5}, {}),
        ("randomized_play_the_winner", {}, {"burn_in": 1}, {"sample_size": 40, "strata": ["sex"]}),
        ("drop_the_loser", {"immigration_balls": 4}, {}, {}),
        ("estimation_adjusted_urn", RSIHR, {"target": "best"}, SITES),
        ("dbcd", RSIHR, RSIHR | {"gamma": 10}, {}),
        ("erade", RSIHR | {"alpha": 0.8}, RSIHR, {}),
        ("power_coin", RSIHR | {"tau": 1.3}, RSIHR, {}),
        ("thompson", {"power": 0.25}, {}, {}),
        ("thompson", {"min_probability": 0.4}, {"min_probability": 0.1}, {}),
        ("cara", RSIHR | {"gamma": 2}, RSIHR | {"gamma": 10}, {}),
        ("interacting_urns", {}, {"allocation": "exponential", "steepness": 8}, {}),
    ],
)
def test_the_warning_parts_a_design_that_a_site_can_predict_from_one_that_it_cannot(
    name, loose, tight, changes
):
    for parameters, expected in ((loose, False), (tight, True)):
        trial = trial_of(design={"method": name, **parameters}, **{"strata": []} | changes)
        assert (warned(trial), foreseen(trial)) == (expected, expected), parameters


@pytest.mark.parametrize("name", ["permuted_blocks", "block_urn", "big_stick", "efron", "minimization"])
def test_a_site_that_sees_only_a_part_of_each_stratum_cannot_predict(name):
    trial = trial_of(design={"method": name}, **SITES)
    assert not warned(trial)
    assert foresight(trial).advantage < 0.05


def test_the_api_gives_the_warning_only_without_blinding(unit):
    def warnings(**changes):
        return body(unit.draft(**changes).admin.get())["warnings"]

    assert warnings(design={"method": "big_stick"}) == [
        "One assignment in 6 is forced and can be predicted. Raise design.limit."
    ]
    assert warnings(design={"method": "permuted_blocks"}, **SITES, strata=["site"], blinding="double") == []
