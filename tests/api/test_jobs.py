import threading
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient

from app.api.application import create_application
from app.common.errors import InvalidInput
from app.jobs import queue as use_cases
from app.jobs import worker
from app.jobs.worker import Worker
from app.operations.startup import started
from app.protocol.trial import Trial
from app.settings import Settings
from app.simulation.run import simulate
from app.simulation.scenario import Scenario
from app.store import jobs
from tests.support.client import Unit, body, definition, refusal
from tests.support.databases import new_database, sql
from tests.support.processes import MASTER_KEY, eventually

SCENARIO = {"replications": 50, "response": {"control": 0.3, "treatment": 0.6}}
TRIAL = definition(id="simulated", sample_size=40)
LONG = {"trial": TRIAL | {"sample_size": 5000}, "scenario": SCENARIO | {"replications": 200_000}}


@pytest.fixture(scope="module")
def own_unit(service):
    """A queue that no other test uses."""
    with started(Settings(database_url=new_database(service.database.url), master_key=MASTER_KEY)) as made:
        yield Unit(TestClient(create_application(made.service)), made.service)


@pytest.fixture
def unit(own_unit):
    sql(own_unit.service.database.url, "DELETE FROM jobs")
    return own_unit


def submit(unit, **changes):
    request = {"trial": TRIAL, "scenario": SCENARIO} | changes
    return body(unit.caller("statistician").post("/simulations", request), 202)["id"]


def job(unit, job_id):
    return body(unit.caller("statistician").get(f"/jobs/{job_id}"))


def test_a_job_gives_the_result_of_a_direct_run(unit):
    job_id = submit(unit)
    assert [job(unit, job_id)[key] for key in ("status", "progress", "result")] == ["queued", 0, None]
    assert [Worker(unit.service).run_one() for _ in range(2)] == [True, False]
    done = job(unit, job_id)
    assert (done["status"], done["progress"]) == ("done", 1)
    assert done["result"] == simulate(Trial.parse(TRIAL), Scenario.parse(SCENARIO)).model_dump(mode="json")
    assert body(unit.caller("statistician").request("DELETE", f"/jobs/{job_id}"))["status"] == "done"


def test_a_stored_trial_is_simulated_by_its_id_and_its_jobs_stay_in_scope(unit):
    mine, other = unit.draft(), unit.draft()
    job_id, unscoped = submit(unit, trial=mine.id), submit(unit)
    scoped = unit.caller("statistician", mine.id)
    assert [item["id"] for item in scoped.everything("/jobs")] == [job_id]
    assert [item["id"] for item in unit.caller("statistician").everything("/jobs", limit=1)] == [
        unscoped,
        job_id,
    ]
    refusal(scoped.get(f"/jobs/{unscoped}"), 403)
    refusal(scoped.post("/simulations", {"trial": other.id, "scenario": SCENARIO}), 403)


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        (
            {"scenario": SCENARIO | {"response": {"control": 1.3, "treatment": 0.5}}},
            "scenario.response.control",
        ),
        ({"trial": TRIAL | {"sample_size": 0}}, "trial.sample_size"),
        (
            {"trial": TRIAL | {"sample_size": 10**6}, "scenario": SCENARIO | {"replications": 10**6}},
            "scenario.replications",
        ),
    ],
)
def test_wrong_or_oversized_work_is_refused_at_once(unit, changes, field):
    reply = unit.caller("statistician").post("/simulations", {"trial": TRIAL, "scenario": SCENARIO} | changes)
    assert refusal(reply, 422).startswith(f"{field}:")


def test_the_queue_has_a_limit(unit, monkeypatch):
    monkeypatch.setattr(use_cases, "MAX_UNFINISHED", 1)
    submit(unit)
    refusal(
        unit.caller("statistician").post("/simulations", {"trial": TRIAL, "scenario": SCENARIO}),
        409,
        "queue-full",
    )


@pytest.mark.parametrize("how", ["cancelled", "queued"])
def test_a_running_job_stops_when_it_is_cancelled_or_its_worker_shuts_down(unit, how):
    job_id, running = submit(unit, **LONG), Worker(unit.service, pulse=0.02)
    thread = threading.Thread(target=running.run_one, daemon=True)
    thread.start()
    eventually(lambda: job(unit, job_id)["progress"] > 0)
    if how == "cancelled":
        body(unit.caller("statistician").request("DELETE", f"/jobs/{job_id}"))
    else:
        running.stopping.set()
    thread.join(30)
    assert not thread.is_alive()
    assert [job(unit, job_id)[key] for key in ("status", "result", "attempts")] == [
        how,
        None,
        how == "cancelled",
    ]


def test_a_job_whose_workers_keep_dying_fails_after_three_attempts(unit):
    job_id = submit(unit)
    claims = []
    for _ in range(4):
        with unit.service.database.transaction() as connection:
            claims.append(jobs.claim(connection, timedelta(seconds=-1)))
            if len(claims) > 1:
                assert not jobs.finish(connection, claims[0], {}), (
                    "a worker that lost its lease stored a result"
                )
    assert [claim and claim.attempts for claim in claims] == [1, 2, 3, None]
    assert "3 times" in job(unit, job_id)["error"]


def test_a_job_that_is_held_is_not_given_out_again(unit):
    submit(unit)
    for expected in (True, False):
        with unit.service.database.transaction() as connection:
            assert bool(jobs.claim(connection, timedelta(minutes=1))) == expected


def test_an_internal_error_fails_the_job_and_not_the_worker(unit, monkeypatch):
    monkeypatch.setitem(worker.RUNNERS, "simulation", lambda *_: 1 / 0)
    job_id = submit(unit)
    assert Worker(unit.service).run_one()
    assert job(unit, job_id)["status"] == "failed"


def test_a_job_waits_while_the_workers_cluster_is_away(unit):
    def away():
        raise InvalidInput("scheduler", "no Dask scheduler answers")

    job_id = submit(unit)
    Worker(unit.service, away, pulse=0.01).run_one()
    assert [job(unit, job_id)[key] for key in ("status", "attempts")] == ["queued", 0]
    Worker(unit.service).run_one()
    assert job(unit, job_id)["status"] == "done"


def test_a_calibration_runs_as_a_job(unit):
    request = {"trial": TRIAL | {"monitoring": {"looks": [0.5, 1]}}, "replications": 500}
    job_id = body(unit.caller("statistician").post("/calibrations", request), 202)["id"]
    Worker(unit.service).run_one()
    assert 0 < job(unit, job_id)["result"]["nominal_alpha"] <= 0.05


def test_a_rerandomization_uses_the_data_of_its_look_and_joins_the_log_and_the_report(unit):
    trial = unit.trial(sample_size=24, strata=[], design={"method": "big_stick"}, monitoring={"looks": [1]})
    for number in range(24):
        arm = trial.enroll(f"P{number}")["arm"]
        trial.record(f"P{number}", "alive" if (arm == "treatment") != (number == 0) else "dead")
    (observed,) = trial.look(1)["comparisons"]
    before = trial.board.get("/looks/1/report", edition="closed").content
    results = []
    for _ in range(2):
        job_id = body(trial.statistician.post("/looks/1/rerandomizations"), 202)["id"]
        Worker(unit.service).run_one()
        results.append(job(unit, job_id)["result"])
        row = body(trial.site.get("/participants/P3"))
        trial.correct("P3", "alive" if row["outcome"] == "dead" else "dead", row["outcome"])
    assert results[0] == results[1]
    (comparison,) = results[0]["comparisons"]
    assert comparison["z"] == pytest.approx(observed["z"])
    assert comparison["p"] < 0.01
    assert [event["sealed"]["result"] for event in trial.events(type="rerandomization_recorded")] == results
    assert "re-randomization test" in [event["data"]["what"] for event in trial.events(type="unblinded_read")]
    assert trial.board.get("/looks/1/report", edition="closed").content != before
    trial.assert_verifies()
