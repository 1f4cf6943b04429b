"""Mail from real processes."""

import socket
import subprocess

from tests.processes.test_jobs import submit
from tests.support.client import body
from tests.support.databases import sql
from tests.support.mail import SENDER
from tests.support.processes import COMMAND, MASTER_KEY, ROOT, environment, eventually, serving, unit_of

TO = "manager@example.org"
REQUEST = {"email": TO, "events": ["participant_randomized"]}


def test_mail_outlasts_a_hanging_server_and_a_killed_service(empty_database, sink):
    settings = {"database_url": empty_database, "master_key": MASTER_KEY, "mail_from": SENDER}
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        serving(**settings, smtp_url=f"smtp://127.0.0.1:{silent.getsockname()[1]}") as server,
        unit_of(server, empty_database) as unit,
    ):
        trial = unit.trial()
        body(trial.admin.post("/subscriptions", REQUEST), 201)
        trial.enroll("P0")
        eventually(lambda: sql(empty_database, "SELECT 1 FROM deliveries WHERE claimed"))
        for number in range(1, 20):
            trial.enroll(f"P{number}")
        assert sql(empty_database, "SELECT attempts FROM deliveries WHERE claimed") == [(1,)]  # still hanging
        server.process.kill()
        server.process.wait()
    sql(empty_database, "UPDATE deliveries SET due_at = now()")  # rather than wait out the lease
    with serving("--workers", 2, **settings, smtp_url=sink.url), serving(**settings, smtp_url=sink.url):
        sink.wait_for(TO, 20)
    assert sorted(message["Subject"].split()[1] for message in sink.messages) == sorted(
        f"P{n}" for n in range(20)
    )


def test_a_worker_sends_mail_during_a_long_job(empty_database, sink):
    settings = {"database_url": empty_database, "master_key": MASTER_KEY}
    with serving(**settings) as server, unit_of(server, empty_database) as unit:
        job, trial = submit(unit.caller("statistician"), 5000, 200_000), unit.trial()
        body(trial.admin.post("/subscriptions", REQUEST), 201)
        own = environment(**settings, **sink.settings)
        worker = subprocess.Popen([*COMMAND, "worker", "--workers", "1"], env=own, cwd=ROOT)
        try:
            eventually(lambda: job()["status"] == "running", 120)
            trial.enroll("P1")
            sink.wait_for(TO)
            assert job()["status"] == "running"
        finally:
            worker.kill()
            worker.wait()
