import os
import signal
import subprocess

from tests.support.client import body, definition
from tests.support.databases import sql
from tests.support.processes import COMMAND, MASTER_KEY, ROOT, environment, eventually, serving, unit_of

RESPONSE = {"control": 0.3, "treatment": 0.6}


def submit(statistician, sample_size, replications):
    request = {
        "trial": definition(sample_size=sample_size),
        "scenario": {"replications": replications, "response": RESPONSE},
    }
    path = f"/jobs/{body(statistician.post('/simulations', request), 202)['id']}"
    return lambda: body(statistician.get(path))


def test_serve_runs_jobs_and_enrolls_meanwhile(empty_database):
    with (
        serving(database_url=empty_database, master_key=MASTER_KEY, jobs=True) as server,
        unit_of(server, empty_database) as unit,
    ):
        job = submit(unit.caller("statistician"), 5000, 200_000)
        eventually(lambda: job()["status"] == "running", 120)
        assert unit.trial().enroll("P1")["sequence"] == 1
        assert job()["status"] == "running"
    assert server.process.returncode == 0


def test_a_killed_workers_job_is_done_by_the_next(empty_database):
    settings = {"database_url": empty_database, "master_key": MASTER_KEY}

    def start_worker():
        return subprocess.Popen([*COMMAND, "worker", "--workers", "1"], env=environment(**settings), cwd=ROOT)

    with serving(**settings) as server, unit_of(server, empty_database) as unit:
        job, worker = submit(unit.caller("statistician"), 200, 20_000), start_worker()
        try:
            eventually(lambda: job()["status"] == "running", 120)
            assert os.getpriority(os.PRIO_PROCESS, worker.pid) == 19
            worker.send_signal(signal.SIGKILL)
            worker.wait()
            sql(empty_database, "UPDATE jobs SET lease_until = now()")  # rather than wait it out
            worker = start_worker()
            eventually(lambda: job()["status"] == "done", 120)
            assert job()["attempts"] == 2
        finally:
            worker.terminate()
            worker.wait(30)
