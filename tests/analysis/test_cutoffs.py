"""A look's analysis is that of the data at its cut-off, and verification holds it to that."""

import io
from functools import reduce
from operator import getitem

import pytest

from app.audit.bundle import verify_bundle
from app.jobs.worker import Worker
from app.trials import looks
from tests.analysis.entered import ANY_TIME, Patient, deaths, enter, plain_trial
from tests.api.test_verification import rehash
from tests.support.bundles import bundle_of, rewritten
from tests.support.client import body


def started(unit, **changes):
    covariates = [{"name": "age", "min": 0, "max": 110}]
    trial = plain_trial(unit, covariates=covariates, monitoring={"sided": 1}, sample_size=60, **changes)
    enter(
        trial, [Patient(None, "dead" if age % 3 else "alive", {"age": float(age)}) for age in range(20, 40)]
    )
    return trial


def overtaken(monkeypatch, *interruptions):
    """Each interruption comes after one preparation of the look."""
    prepare, waiting = looks._prepare, list(interruptions)

    def interrupted(view, request):
        ready = prepare(view, request)
        if waiting:
            waiting.pop(0)()
        return ready

    monkeypatch.setattr(looks, "_prepare", interrupted)


@pytest.mark.parametrize("adjust", [[], ["age"]])
def test_a_look_that_enrollment_overtakes_twice_keeps_its_earlier_cutoff(unit, monkeypatch, adjust):
    trial = started(unit, analysis={"adjust": adjust})
    overtaken(
        monkeypatch,
        *(lambda arm=arm: enter(trial, deaths(arm, 1, 3, age=50.0)) for arm in ("control", "treatment")),
    )
    taken = trial.look(1, reason=ANY_TIME)
    [event], [found] = trial.events(type="look_taken"), taken["comparisons"]
    assert taken["cutoff"] == event["number"] - 7
    assert taken["head"] == next(one["hash"] for one in trial.events() if one["number"] == taken["cutoff"])
    assert (taken["statistics"]["enrolled"], found["outcomes"]) == (23, found["analysis"]["patients"])
    assert sum(found["outcomes"].values()) == 23
    trial.correct("P1", "alive", "dead")
    for edition in ("open", "closed"):
        report = trial.board.get("/looks/1/report", edition=edition)
        assert f"Audit head at event {taken['cutoff']}: {taken['head']}" in report.text
    job = body(trial.statistician.post("/looks/1/rerandomizations"), 202)["id"]
    while Worker(unit.service).run_one():
        pass
    [redrawn] = body(unit.caller("statistician").get(f"/jobs/{job}"))["result"]["comparisons"]
    assert redrawn["z"] == pytest.approx(found["z"])
    assert trial.look(2, reason=ANY_TIME)["statistics"]["enrolled"] == 26
    trial.assert_verifies()


def test_a_deviation_before_the_cutoff_is_in_the_per_protocol_result(unit, monkeypatch):
    trial = started(unit)
    overtaken(monkeypatch, lambda: body(trial.deviate("P1", "withdrawn"), 201))
    [found] = trial.look(1)["comparisons"]
    assert sum(found["sensitivity"]["per_protocol"]["patients"].values()) == 19


def test_a_changed_figure_is_caught_with_the_whole_chain_rehashed(unit):
    trial = started(unit, analysis={"adjust": ["age"]})
    trial.look(1)
    bundle = bundle_of(trial.statistician)

    def checks_failed(path, by):
        def change(events):
            [event] = (one for one in events if one["type"] == "look_taken")
            reduce(getitem, path[:-1], event["sealed"]["analysis"]["comparisons"][0])[path[-1]] += by
            rehash(events)

        return {problem.check for problem in verify_bundle(io.BytesIO(rewritten(bundle, change))).problems}

    assert checks_failed(["benefit_z"], 0) == set()
    figures = [["z"], ["p"], ["estimate"], ["ci", 0], ["patients", "arm"], ["events", "control"]]
    for path in [["benefit_z"], ["harm_z"], *(["analysis", *figure] for figure in figures)]:
        assert checks_failed(path, 1) == {"looks"}, path
