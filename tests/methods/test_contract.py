"""What every method must do. A method joins by being registered; its `examples` give the designs."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator
from app.methods.codec import dump_memo, dump_state, load_memo, load_state, named_arrays
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from tests.methods.support import Enrollment, Player, arms_of, generate_history, random_patients, trial_of
from tests.support.refusals import refusals

BATCH, LENGTH = 3, 30
# Sums are taken in another order in a batch than alone, and fits stop near, not at, their optimum.
ROUNDING = {"rtol": 1e-7, "atol": 1e-8, "equal_nan": False}
COVARIATES = [{"name": "sex", "levels": ["f", "m"]}, {"name": "age", "min": 20, "max": 90, "cuts": [45, 65]}]
SITES = {"sites": ["north", "south"], "strata": ["sex", "site"]}
BINARY = {"type": "binary"}
LOWER, HIGHER = ({"type": "continuous", "better": way, "min": 0, "max": 10} for way in ("lower", "higher"))
SPECS = {
    "two-sites": SITES,
    "three-cuts": {"arms": arms_of(1, 1, 1), "strata": ["age"]},
    "2:1-unstratified": {"arms": arms_of(2, 1), "sites": SITES["sites"]},
    "two-continuous": {"outcome": LOWER, "strata": ["age"]},
    "three-continuous": {"arms": arms_of(1, 1, 1), "outcome": HIGHER, **SITES},
    "1:2:3-continuous": {"arms": arms_of(1, 2, 3), "outcome": HIGHER, "strata": ["sex"]},
}


class Case:
    """A design on a spec, with one history and one plain run of it that all the tests share."""

    def __init__(self, name, number, spec):
        self.example, self.id = (name, number), f"{name}-{number}-{spec}"
        self.design = {"method": name} | METHODS[name].examples[number]
        self.spec = {"arms": arms_of(1, 1), "outcome": BINARY, "covariates": COVARIATES} | SPECS[spec]
        self.refusals = refusals(self.design, self.spec)

    @cached_property
    def trial(self):
        return trial_of(self.design, **self.spec)

    @cached_property
    def events(self):
        return generate_history(self.trial, BATCH, LENGTH, seed=list(self.id.encode()))

    @cached_property
    def run(self):
        player = Player(self.trial, BATCH)
        return player.play(self.events), player.state


EXAMPLES = [(name, number) for name, method in METHODS.items() for number in range(len(method.examples))]
PAIRINGS = [Case(name, number, spec) for name, number in EXAMPLES for spec in SPECS]
CASES = [case for case in PAIRINGS if not case.refusals]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.id)


def assert_valid(probabilities):
    assert (probabilities >= 0).all()
    assert_allclose(probabilities.sum(0), 1, rtol=0, atol=1e-12)


def assert_same_state(found, expected):
    found, expected = named_arrays(found), named_arrays(expected)
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        assert_allclose(found[name], array, err_msg=name, **ROUNDING)


@pytest.mark.parametrize("name", METHODS)
def test_every_example_is_accepted_somewhere(name):
    accepted = {case.example[1] for case in CASES if case.example[0] == name}
    assert accepted == set(range(len(METHODS[name].examples))) != set()


@over([case for case in PAIRINGS if case.refusals])
def test_a_trial_that_the_design_does_not_fit_is_refused(case):
    with pytest.raises(InvalidInput):
        trial_of(case.design, **case.spec)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    "outcome",
    [
        {"type": "ordinal", "levels": ["a", "b"], "better": "higher"},
        {"type": "time_to_event", "better": "longer"},
    ],
    ids=lambda outcome: outcome["type"],
)
def test_an_outcome_that_no_method_reads_changes_no_probability_or_is_refused(name, outcome):
    case = next(case for case in CASES if case.example[0] == name)
    spec = case.spec | {"outcome": outcome}
    if refusals(case.design, spec):
        with pytest.raises(InvalidInput, match=rf"^outcome: {name} needs a .*design\.adapts_on"):
            trial_of(case.design, **spec)
        early = [case.spec["outcome"] | {"name": "early"}]
        trial = trial_of(case.design | {"adapts_on": "early"}, **spec, secondary_outcomes=early)
    else:
        trial = trial_of(case.design, **spec)
    assert_allclose(Player(trial, BATCH).play(case.events), case.run[0], **ROUNDING)


@over(CASES)
def test_definition_round_trips(case):
    again = Trial.parse(case.trial.document())
    assert again.document() == case.trial.document()
    assert again.method.model_dump() == case.trial.method.model_dump()
    assert again.warnings() == case.trial.warnings()


@over(CASES)
def test_probabilities_are_valid_skip_closed_arms_and_change_no_stored_array(case):
    player = Player(case.trial, BATCH)
    for event in case.events:
        if isinstance(event, Enrollment) and event.happens.any():
            patients, stored = player.patients(event), dump_state(player.state)
            probabilities = player.allocator.probabilities(patients)
            assert dump_state(player.state) == stored
            assert probabilities.shape == (len(case.trial.arms), len(patients))
            assert_valid(probabilities)
            if player.state.open is not None:
                assert not probabilities[~player.state.open_for(patients)].any()
        player.apply(event)
    assert not player.state.open.all()


@over(CASES)
def test_batch_equals_its_trials_one_by_one(case):
    for column in range(BATCH):
        alone = Player(case.trial, 1).play([event.in_trial(column) for event in case.events])
        assert_allclose(alone[..., 0], case.run[0][..., column], **ROUNDING)


@over(CASES)
def test_state_survives_storage_at_every_point(case):
    def restart(player, event):
        player.allocator = Allocator(
            case.trial.method, load_state(dump_state(player.state), case.trial.outcome)
        )
        if (kept := player.enrolled.get(getattr(event, "number", None))) is not None:
            player.enrolled[event.number] = kept[0], load_memo(dump_memo(kept[1]))

    player = Player(case.trial, BATCH)
    assert_allclose(player.play(case.events, restart), case.run[0], **ROUNDING)
    assert_same_state(player.state, case.run[1])


@over(CASES)
def test_replay_needs_no_probabilities(case):
    player = Player(case.trial, BATCH)
    for event in case.events:
        player.apply(event)
    assert_same_state(player.state, case.run[1])


@over([case for case in CASES if not case.trial.method.refits])
def test_state_does_not_grow(case):
    start = Allocator.start(case.trial.method, BATCH)
    start.close(np.array(False))
    state, groups = case.run[1], case.run[1].groups
    assert len(dump_state(replace(state, groups=None))) == len(dump_state(replace(start.state, groups=None)))
    # The tally by period grows with the closures, and never with the patients.
    assert len(groups.keys) <= case.trial.group_count * (1 + len(groups.starts))


@over([case for case in CASES if case.trial.sites and not case.trial.method.counts_unseen_levels])
def test_unused_site_changes_nothing(case):
    wider = Trial.parse(case.trial.document() | {"sites": [*case.trial.sites, "unused"]})
    assert_allclose(Player(wider, BATCH).play(case.events), case.run[0], **ROUNDING)


@over(CASES)
def test_extreme_histories_give_valid_probabilities(case):
    """Side by side: only low outcomes, only high ones, an arm that always wins, and two with empty arms."""
    trial, rng = case.trial, np.random.default_rng(1)
    allocator, arms = Allocator.start(trial.method, 5), len(trial.arms)
    for number in range(100):
        if number < 20:
            patients = random_patients(trial, 5, rng)
        if number < 10 or number % 30 == 9:
            assert_valid(allocator.probabilities(patients))
        turn = number % arms if number < 20 else 0
        arm = np.array([turn, turn, turn, 0, arms - 1])
        value = np.array([0, 1, turn == 0, 1, number % 2]) * (1.0 if trial.outcome.is_rate else 10.0)
        allocator.observe(patients, arm, value, allocator.assign(patients, arm))
    reports = [trial.method.estimates(allocator.state), *(trial.method.urns(allocator.state) or {}).values()]
    for report in reports:
        if report is not None:
            assert np.isfinite(report).all()
            assert report.shape == allocator.state.tally.assigned.shape
