from pathlib import Path

import pytest

from app.common.documents import read_yaml
from app.common.errors import InvalidInput
from app.protocol.trial import Trial
from app.simulation.run import estimated_seconds, simulate
from app.simulation.scenario import Scenario
from tests.simulation.studies import AGE, SCORE, SEX, scenario_of, trial_of

EXAMPLES = Path(__file__).parents[2] / "examples"
SPEC = {"covariates": [SEX, AGE], "strata": ["sex"], "sites": ["X", "Y", "Z"]}


def second(response):
    return {"response": {"A": 0.5, "B": response}}


def refused_fields(trial, changes):
    with pytest.raises(InvalidInput) as caught:
        estimated_seconds(trial, scenario_of(**changes))
    return [fault.field for fault in caught.value.faults]


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        (second(1.2), "response.B"),
        (second([0.5, -0.1]), "response.B.1"),
        (second([0.5, 0.5, 0.5]), "response.B"),
        (second("high"), "response.B"),
        (second({"beta": [1, 0]}), "response.B.beta.1"),
        (second({"slopes": {}}), "response.B.intercept"),
        (second({"intercept": 0, "slopes": {"height": 1}}), "response.B.slopes.height"),
        (second({"intercept": 0, "slopes": {"site": 1}}), "response.B.slopes.site"),
        (second({"intercept": 0, "slopes": {"sex": {"X": 1}}}), "response.B.slopes.sex.X"),
        (second({"intercept": 0, "slopes": {"age": 0.05}}) | {"drift": 0.1}, "drift"),
        ({"response": {"A": 0.5}}, "response.B"),
        ({"response": {"A": 0.5, "B": 0.5, "C": 0.5}}, "response.C"),
        ({"drift": 0.5}, "drift"),
        ({"drift": -0.5}, "drift"),
        ({"covariates": {"height": [1]}}, "covariates.height"),
        ({"covariates": {"sex": [0.5, 0.6]}}, "covariates.sex"),
        ({"covariates": {"sex": [1.5, -0.5]}}, "covariates.sex"),
        ({"covariates": {"sex": 0.5}}, "covariates.sex"),
        ({"covariates": {"site": [0.5, 0.5]}}, "covariates.site"),
        ({"covariates": {"sex": {"F": 1}}}, "covariates.sex.M"),
        ({"covariates": {"age": {"mean": 50}}}, "covariates.age.sd"),
        ({"covariates": {"age": {"mean": 50, "sd": 0}}}, "covariates.age.sd"),
        ({"covariates": {"age": {"mean": 500, "sd": 1}}}, "covariates.age.mean"),
        ({"sd": 1}, "sd"),
        ({"delay": -1}, "delay"),
        ({"delay": {"mean": -1}}, "delay.mean"),
        ({"missing": 1.1}, "missing"),
        ({"replications": 0}, "replications"),
    ],
)
def test_a_wrong_scenario_names_its_field(changes, field):
    assert refused_fields(trial_of(**SPEC), changes) == [field]


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        (second({"beta": [1, 1]}), "response.B.beta"),
        (second(11), "response.B"),
        ({"sd": 0}, "sd"),
        ({"sd": [1, 2, 3]}, "sd"),
        ({"sd": {"A": 1}}, "sd.B"),
    ],
)
def test_a_wrong_continuous_scenario_names_its_field(changes, field):
    assert refused_fields(trial_of(outcome=SCORE | {"max": 10}), changes) == [field]


def test_a_delay_whose_memos_would_not_fit_is_refused():
    design = {"method": "functional_urn", "reinforcement": "play_the_winner"}
    trial = trial_of(design, sites=list(map(str, range(2000))), strata=["site"], sample_size=10**6)
    assert refused_fields(trial, {"delay": 100_000}) == ["delay"]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_trial_has_a_scenario_that_runs(path):
    trial = Trial.parse(read_yaml(path.read_bytes()))
    scenario = Scenario.parse(
        read_yaml((EXAMPLES / "scenarios" / path.name).read_bytes()) | {"replications": 5}
    )
    assert Scenario.parse(scenario.model_dump(mode="json")) == scenario
    result = simulate(trial, scenario)
    assert (result.sample_size.mean < trial.sample_size) == bool(
        result.stopped_early and result.stopped_early.mean
    )
