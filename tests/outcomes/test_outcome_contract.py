"""What every type of outcome promises. A type joins by being registered, with its `examples`."""

import json
import re

import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.jobs.worker import Worker
from app.methods.registry import METHODS
from app.outcomes.base import Responses
from app.outcomes.registry import OUTCOME_TYPES
from app.simulation.calibration import CalibrationOptions, calibrate
from app.simulation.cohorts import PatientSource
from app.simulation.planning import PowerRequest, power_of
from app.simulation.population import Population
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from app.simulation.streams import Part
from tests.methods.support import trial_of
from tests.support.client import body, refusal
from tests.support.console import signed_in, text_of
from tests.support.processes import ROOT

EXAMPLES = [{"type": name} | example for name, kind in OUTCOME_TYPES.items() for example in kind.examples]


@pytest.fixture(params=EXAMPLES, ids=json.dumps)
def outcome(request):
    return OUTCOME_TYPES[request.param["type"]].parse(request.param)


def responses(outcome, differ=True):
    """A scenario's keys for two arms. If they differ, the second has the higher response."""
    sd = outcome.typical_sd()
    middle = float(np.mean(outcome.null_range(None, None, sd)))
    if kind := outcome.distribution:
        return {"response": {"A": kind.centred_on(middle, outcome.labels), "B": {kind.ratio: 1 + 2 * differ}}}
    return {"response": {"A": middle, "B": middle + 0.2 * differ * (sd or 1)}, "sd": sd}


def population_of(outcome, size):
    trial = trial_of({"method": "complete"}, outcome=outcome.model_dump(), sample_size=size)
    return Population.of(trial, Scenario.parse(responses(outcome)))


def drawn(outcome, steps, trials=1):
    """(steps, arms, trials)"""
    cohorts = PatientSource(population_of(outcome, steps), Part(0, trials, 0, trials)).cohorts(steps)
    return np.concatenate([cohort.outcomes for cohort in cohorts]).astype(float)


def seen(outcome, steps, trials=1):
    """As `drawn`, but where a value is follow-up, every third is cut short."""
    values = drawn(outcome, steps, trials)
    if outcome.grows:
        values[::3] = outcome.pending(values[::3] / 2)
    return values


def response_in(outcome, values):
    """Over the first axis: the mean, or the events over the time followed."""
    values = np.asarray(values)
    return (values > 0).sum(0) / np.abs(values).sum(0) if outcome.grows else values.mean(0)


def test_every_type_has_an_example():
    assert {example["type"] for example in EXAMPLES} == set(OUTCOME_TYPES)


def test_what_is_drawn_can_be_reported_and_reads_back_the_same(outcome):
    for number in seen(outcome, 50).ravel().tolist():
        value = outcome.read("value", outcome.value_of(number))
        assert outcome.number(value) == number
        assert outcome.read("value", json.loads(json.dumps(value))) == value


@pytest.mark.parametrize("value", [None, True, "", "no such thing", [], {}, 1e300, float("nan")], ids=repr)
def test_nonsense_is_refused_by_its_field(outcome, value):
    with pytest.raises(InvalidInput, match=r"^value: "):
        outcome.read("value", value)


def test_draws_have_the_stated_response_and_spread(outcome):
    population, values = population_of(outcome, 40_000), drawn(outcome, 40_000)[..., 0]
    means = np.array(population.responses)[:, 0]
    if outcome.distribution:
        # The variance of an exponential rate's estimate, or of a mean.
        spread = means if outcome.grows else values.std(0)
        assert population.distribution.log_ratios[:, 0] == pytest.approx([0, np.log(3)])
    else:
        spread = outcome.spread(Responses(means, population.sds))
        means = outcome.drawn_mean(means, population.sds)
        assert values.std(0) == pytest.approx(spread, rel=0.02)
    assert (np.abs(response_in(outcome, values) - means) < 4 * spread / 200).all()
    assert means[1] > means[0]


def test_the_tally_gives_the_responses_of_each_stratum_and_of_all(outcome):
    values = seen(outcome, 60, trials=3)
    tally = outcome.tally.empty((2, 2, 3))
    for step, arms in enumerate(values):
        for arm, value in enumerate(arms):
            cell = np.ravel_multi_index((arm, int(step >= 20), np.arange(3)), (2, 2, 3))
            tally.count_assignment(cell)
            tally.count_outcome(cell, value)
    assert tally.estimates().value[:, 1] == pytest.approx(response_in(outcome, values[20:]))
    assert tally.pooled().observed()[:, 0] == pytest.approx(response_in(outcome, values))
    # A proportion's variance divides by n, and a mean's by n - 1.
    variance = tally.pooled().estimates().variance[:, 0]
    of_rate = [response_in(outcome, values) ** 2 / (values > 0).sum(0)]
    of_mean = [values.var(0, ddof=ddof) / 60 for ddof in (0, 1)]
    assert any(np.allclose(variance, one) for one in (of_rate if outcome.grows else of_mean))
    step, arm, trial = np.indices(values.shape).reshape(3, -1)
    cells = np.ravel_multi_index((arm, step // 20 > 0, trial), (2, 2, 3))
    at_once = outcome.tally.of_values(cells, values.ravel(), (2, 2, 3))
    assert at_once.estimates().stacked() == pytest.approx(tally.estimates().stacked())
    assert np.isnan(outcome.tally.empty((2, 1, 1)).estimates().value).all()


def test_a_method_takes_it_only_if_it_says_so(outcome):
    for name, method in METHODS.items():
        takes = method.outcome_types
        assert (takes is None) != method.uses_outcomes
        assert set(takes or ()) <= set(OUTCOME_TYPES)
        if takes and outcome.type not in takes:
            with pytest.raises(InvalidInput, match=f"outcome: {name} needs a"):
                trial_of({"method": name} | method.examples[0], outcome=outcome.model_dump())


def test_it_can_be_simulated_powered_and_calibrated(outcome):
    trial = trial_of({"method": "complete"}, outcome=outcome.model_dump(), sample_size=60)
    null, effect = (
        simulate(trial, Scenario.parse(responses(outcome, differ) | {"replications": 2000}))
        for differ in (False, True)
    )
    assert 0.03 < null.rejection_rate.mean < 0.08
    assert (null.false_rejection_rate, effect.false_rejection_rate) == (null.rejection_rate, None)
    [planned] = power_of(PowerRequest.parse(responses(outcome) | {"trial": trial})).comparisons
    assert planned.power == pytest.approx(effect.rejection_rate.mean, abs=0.08)
    assert planned.finding == ("efficacy" if outcome.higher_is_better else "harm")
    middle = float(np.mean(outcome.null_range(None, None, outcome.typical_sd())))
    options = CalibrationOptions(replications=2000, lowest=middle, highest=middle)
    assert 0.02 < calibrate(trial, options).nominal_alpha <= 0.05


def test_a_trial_with_it_runs_through_the_api_and_the_console(unit, outcome):
    trial = unit.trial(
        outcome=outcome.model_dump(),
        design={"method": "complete"},
        sample_size=30,
        monitoring={"looks": [1.0]},
    )
    numbers = seen(outcome, 30)[:, 0, 0].tolist()
    arms = [trial.enroll(f"P{at}")["arm"] for at in range(30)]
    for at, number in enumerate(numbers[1:], 1):
        trial.record(f"P{at}", outcome.value_of(number))
    refusal(trial.report("P0", "no such thing"), 422)
    value = outcome.value_of(numbers[0])
    if outcome.grows:
        file, query = (
            f"participant,outcome,died\nP0,{value['time']},{value['event']}\n",
            {"event_column": "died"},
        )
    else:
        file, query = f"participant,outcome\nP0,{value}\n", {}
    body(trial.site.post("/outcomes/import", content=file, params=query))
    for arm in trial.look(1, final=True, reason="follow-up is over")["statistics"]["overall"]["arms"]:
        own = [number for number, given in zip(numbers, arms, strict=True) if given == arm["arm"]]
        assert arm["estimate"] == pytest.approx(response_in(outcome, own))
    compared_by = (
        outcome.measure if outcome.measures[0] == "difference" else outcome.measures[0].replace("_", " ")
    )
    assert compared_by in text_of(trial.board.get("/looks/1/report", edition="closed", format="html"))
    admin = signed_in(unit, "admin")
    assert outcome.description in text_of(admin.get(f"/trials/{trial.id}/definition"))
    trial.assert_verifies()


def test_the_consoles_short_form_runs_a_simulation_and_can_be_filled_again(unit, outcome):
    trial = unit.draft(outcome=outcome.model_dump(), design={"method": "complete"}, sample_size=30)
    response, fields = responses(outcome)["response"], {"replications": "5"}
    for arm, given in response.items():
        name = f"response.{'control' if arm == 'A' else 'treatment'}"
        for key, value in given.items() if isinstance(given, dict) else [(None, given)]:
            by_level = zip(outcome.labels, value, strict=True) if isinstance(value, list) else [(None, value)]
            fields |= {".".join(filter(None, [name, key, level])): str(one) for level, one in by_level}
    statistician = signed_in(unit, "statistician")
    statistician.post("/jobs/new/simulation", fields | {"trial": trial.id, "run": "true"})
    Worker(unit.service).run_one()
    jobs = body(unit.caller("statistician").get("/jobs"))["items"]
    [job] = [job for job in jobs if job["trial"] == trial.id]
    assert "Rejection rate" in text_of(statistician.get(f"/jobs/{job['id']}"))
    again = statistician.get(f"/jobs/new/simulation?like={job['id']}").text
    assert all(f'name="{name}"' in again for name in fields)
    assert "response:" not in again.split("<details>")[0]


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
