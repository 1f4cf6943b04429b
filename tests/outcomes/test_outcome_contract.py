"""What every type of outcome promises. A type joins by being registered, with its `examples`."""

import json
import re

import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.methods.registry import METHODS
from app.outcomes.base import Responses
from app.outcomes.registry import OUTCOME_TYPES
from app.simulation.calibration import CalibrationOptions, calibrate
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from app.simulation.streams import Part, Purpose, Stream
from tests.methods.support import trial_of
from tests.support.client import body, refusal
from tests.support.console import signed_in, text_of
from tests.support.processes import ROOT

EXAMPLES = [{"type": name} | example for name, kind in OUTCOME_TYPES.items() for example in kind.examples]


@pytest.fixture(params=EXAMPLES, ids=json.dumps)
def outcome(request):
    return OUTCOME_TYPES[request.param["type"]].parse(request.param)


def truth(outcome):
    """Two arms' responses, and their standard deviations if the type takes them."""
    sd = outcome.typical_sd()
    middle = np.mean(outcome.null_range(None, None, sd))
    return np.array([middle, middle + 0.2]), None if sd is None else np.full(2, float(sd))


def drawn(outcome, steps, trials=1):
    """(steps, arms, trials)"""
    means, sds = truth(outcome)
    random = Stream(1, Part(0, trials, 0, trials), Purpose.RESPONSES)
    return outcome.draw(random, steps, means[None, :, None], sds).astype(float)


def reported(outcome, number):
    """What a site sends for it."""
    return next((label for label in outcome.labels if outcome.number(label) == number), number)


def test_every_type_has_an_example():
    assert {example["type"] for example in EXAMPLES} == set(OUTCOME_TYPES)


def test_what_is_drawn_can_be_reported_and_reads_back_the_same(outcome):
    for number in drawn(outcome, 50).ravel().tolist():
        value = outcome.read("value", reported(outcome, number))
        assert outcome.number(value) == number
        assert outcome.read("value", json.loads(json.dumps(value))) == value


@pytest.mark.parametrize("value", [None, True, "", "no such thing", [], {}, 1e300, float("nan")], ids=repr)
def test_nonsense_is_refused_by_its_field(outcome, value):
    with pytest.raises(InvalidInput, match=r"^value: "):
        outcome.read("value", value)


def test_draws_have_the_stated_mean_and_spread(outcome):
    (means, sds), values = truth(outcome), drawn(outcome, 40_000)[..., 0]
    spread = outcome.spread(Responses(means, sds))
    assert (np.abs(values.mean(0) - outcome.drawn_mean(means, sds)) < 4 * spread / 200).all()
    assert values.std(0) == pytest.approx(spread, rel=0.02)


def test_the_tally_gives_the_means_of_each_stratum_and_of_all(outcome):
    values = drawn(outcome, 60, trials=3)
    tally = outcome.tally.empty((2, 2, 3))
    for step, arms in enumerate(values):
        for arm, value in enumerate(arms):
            cell = np.ravel_multi_index((arm, int(step >= 20), np.arange(3)), (2, 2, 3))
            tally.count_assignment(cell)
            tally.count_outcome(cell, value)
    assert tally.estimates().value[:, 1] == pytest.approx(values[20:].mean(0))
    assert tally.pooled().observed()[:, 0] == pytest.approx(values.mean(0))
    # A proportion's variance divides by n, and a mean's by n - 1.
    variance = tally.pooled().estimates().variance[:, 0]
    assert any(np.allclose(variance, values.var(0, ddof=ddof) / 60) for ddof in (0, 1))
    assert np.isnan(outcome.tally.empty((2, 1, 1)).estimates().value).all()


def test_a_method_takes_it_only_if_it_says_so(outcome):
    for name, method in METHODS.items():
        takes = method.outcome_types
        assert (takes is None) != method.uses_outcomes
        assert set(takes or ()) <= set(OUTCOME_TYPES)
        if takes and outcome.type not in takes:
            with pytest.raises(InvalidInput, match=f"outcome: {name} needs a"):
                trial_of({"method": name} | method.examples[0], outcome=outcome.model_dump())


def test_it_can_be_simulated_and_calibrated(outcome):
    trial = trial_of({"method": "complete"}, outcome=outcome.model_dump(), sample_size=60)
    middle = float(truth(outcome)[0][0])
    scenario = {"response": {"A": middle, "B": middle}, "sd": outcome.typical_sd(), "replications": 2000}
    assert 0.03 < simulate(trial, Scenario.parse(scenario)).rejection_rate.mean < 0.08
    options = CalibrationOptions(replications=2000, lowest=middle, highest=middle)
    assert 0.02 < calibrate(trial, options).nominal_alpha <= 0.05


def test_a_trial_with_it_runs_through_the_api_and_the_console(unit, outcome):
    trial = unit.trial(
        outcome=outcome.model_dump(),
        design={"method": "complete"},
        sample_size=30,
        monitoring={"looks": [1.0]},
    )
    numbers = drawn(outcome, 30)[:, 0, 0].tolist()
    arms = [trial.enroll(f"P{at}")["arm"] for at in range(30)]
    for at, number in enumerate(numbers[1:], 1):
        trial.record(f"P{at}", reported(outcome, number))
    refusal(trial.report("P0", "no such thing"), 422)
    file = f"participant,outcome\nP0,{reported(outcome, numbers[0])}\n"
    body(trial.site.post("/outcomes/import", content=file))
    for arm in trial.look(1)["statistics"]["overall"]["arms"]:
        own = [number for number, given in zip(numbers, arms, strict=True) if given == arm["arm"]]
        assert arm["estimate"] == pytest.approx(np.mean(own))
    assert outcome.measure in text_of(trial.board.get("/looks/1/report", edition="closed", format="html"))
    admin = signed_in(unit, "admin")
    assert outcome.description in text_of(admin.get(f"/trials/{trial.id}/definition"))
    trial.assert_verifies()


def test_nothing_outside_the_package_asks_which_type_it_has():
    names = "|".join(OUTCOME_TYPES)
    asking = re.compile(rf"""isinstance\([^)]*(Outcome|Tally)\b|outcome\.type *(==|!=|in )|\.({names})\b""")
    found = [
        f"{path.relative_to(ROOT)}: {line.strip()}"
        for path in (ROOT / "app").rglob("*")
        if path.suffix in (".py", ".html", ".css", ".js") and "outcomes" not in path.parent.parts[-1:]
        for line in path.read_text().splitlines()
        if asking.search(line) and not line.lstrip().startswith(("from ", "assert "))
    ]
    assert found == []
