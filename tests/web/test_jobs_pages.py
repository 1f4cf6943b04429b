import json
import re
from html import unescape

import pytest

from app.jobs.worker import Worker
from tests.support.client import body, definition
from tests.support.console import signed_in, text_of

SHORT = {"response.control": "0.3", "response.treatment": "0,6", "replications": "20"}


@pytest.fixture(scope="module")
def statistician(unit):
    return signed_in(unit, "statistician")


def pasted(**changes):
    return json.dumps(definition(**{"id": "tried", "sample_size": 20} | changes))


def start(visitor, kind, fields):
    reply = visitor.post(f"/jobs/new/{kind}", {"run": "true"} | fields)
    assert reply.status_code == 200, text_of(reply)
    return reply.url.path.rpartition("/")[2]


def finished(unit, visitor, kind, fields):
    job = start(visitor, kind, fields)
    while Worker(unit.service).run_one():
        pass
    return job


def asked(unit, job):
    return body(unit.caller("statistician").get(f"/jobs/{job}"))["request"]


def test_the_short_form_and_yaml_make_one_scenario_that_can_be_run_again(unit, statistician):
    trial = unit.draft(sample_size=20)
    assert "Success rate on treatment" in text_of(statistician.post("/jobs/new/simulation", trial=trial.id))
    fields = SHORT | {
        "trial": trial.id,
        "response.treatment": "",
        "more": "response: {treatment: [0.2, 0.7]}",
    }
    job = start(statistician, "simulation", fields)
    assert asked(unit, job)["scenario"]["response"] == {"control": 0.3, "treatment": [0.2, 0.7]}
    form = statistician.get("/jobs/new/simulation", like=job).text
    filled = re.findall(r'<input type="text"[^>]* name="([^"]+)"[^>]* value="([^"]*)"', form)
    filled += re.findall(r'<textarea[^>]* name="(\w+)"[^>]*>([^<]*)', form)
    again = start(statistician, "simulation", {name: unescape(value) for name, value in filled})
    assert asked(unit, again) == asked(unit, job)
    for each in (job, again):
        assert "It was cancelled" in text_of(statistician.post(f"/jobs/{each}/cancel"))


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"response.control": "30"}, "response.control"),
        ({"response.control": "30%"}, "response.control"),
        ({"response.control": ""}, "response.control"),
        ({"more": "replications: 5"}, "replications"),
        ({"more": "missing: 2"}, "more"),
        ({"more": "[1"}, "more"),
        ({"more": "words"}, "more"),
        ({"definition": "id: <b>"}, "definition"),
    ],
)
def test_a_refusal_stands_beside_its_field_and_keeps_the_rest(statistician, change, field):
    reply = statistician.post(
        "/jobs/new/simulation", SHORT | {"run": "true", "definition": pasted()} | change
    )
    assert reply.status_code == 422
    assert re.findall(r'name="([^"]+)"[^>]*aria-invalid', reply.text) == [field]
    assert 'value="0,6"' in reply.text
    assert "<b>" not in reply.text


def test_simulations_are_compared_only_on_the_same_patients(unit, statistician):
    first, coin, larger, reseeded = (
        finished(unit, statistician, "simulation", SHORT | {"definition": pasted(**changes)} | more)
        for changes, more in (
            ({}, {}),
            ({"design": {"method": "efron"}}, {}),
            ({"sample_size": 30}, {}),
            ({}, {"seed": "2"}),
        )
    )
    assert "20 simulated trials of 20 patients" in text_of(statistician.get(f"/jobs/{first}"))
    for page in ("compare", "report"):
        assert "2. tried (efron)" in text_of(statistician.get(f"/jobs/{page}", job=[coin, first]))
    for other, cause in (
        (larger, "sample_size must be"),
        (reseeded, "seed must be"),
        (first, "from 2 to 10"),
    ):
        refused = statistician.get("/jobs/compare", job=[first, other])
        assert (refused.status_code, cause in text_of(refused)) == (422, True)


def test_a_calibration_says_what_to_put_in_the_definition(unit, statistician):
    fields = {"replications": "100", "lowest": "0.4", "highest": "0.4"}
    jobs = [
        finished(
            unit, statistician, "calibration", fields | {"definition": pasted(monitoring={"looks": looks})}
        )
        for looks in ([1], [0.5, 1])
    ]
    alpha = body(unit.caller("statistician").get(f"/jobs/{jobs[0]}"))["result"]["nominal_alpha"]
    assert f"nominal_alpha: {alpha}" in text_of(statistician.get(f"/jobs/{jobs[0]}"))
    compared = text_of(statistician.get("/jobs/compare", job=jobs))
    assert "Looks at 100% 50%, 100%" in compared
    assert "2. tried (interacting_urns) looks: [0.5, 1.0] Calibrations" in compared
    assert statistician.get("/jobs/report", job=jobs).status_code == 404


def test_other_roles_have_no_jobs(unit):
    board = signed_in(unit, "board")
    for page in ("", "/new/simulation", "/compare", "/report", "/any"):
        assert board.get(f"/jobs{page}").status_code == 403
