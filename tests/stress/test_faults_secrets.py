"""What a real server with two workers writes to its log and its metrics."""

import re
import socket

import httpx

from tests.support.client import Caller, body
from tests.support.databases import sql
from tests.support.faults import running
from tests.support.observing import log_of, sample
from tests.support.processes import MASTER_KEY, eventually

ARMS = ["zebramab", "yakitinib"]
OUTCOME = {"type": "binary", "success": "flourished", "failure": "withered"}
WORDS = [*ARMS, "flourished", "withered", "patient-q", "doctor-q", "reason-q", "site-q", "uw_", MASTER_KEY]


def use_everything(server, trial):
    """Returns the secrets that were made on the way."""
    answer = trial.enroll("patient-q1", "site-q")
    trial.record("patient-q1", "withered")
    body(trial.site.post("/unblindings", {"participant": "patient-q1", "reason": "reason-q"}), 201)
    body(trial.site.request("GET", "/participants/patient-q1", headers={"X-On-Behalf-Of": "doctor-q"}))
    body(trial.auditor.get("/audit", participant="patient-q1"))
    body(trial.report("patient-q1", "zebramab"), 422)
    body(trial.site.request("GET", "/patient-q1", headers={"X-Request-Id": trial.site.token}), 404)
    assert ARMS[0] in trial.statistician.get("/state").text
    assert trial.statistician.get("/export").status_code == 200
    with httpx.Client(base_url=server.url, trust_env=False) as browser:
        csrf = re.search(r'name="csrf" value="(\w+)"', browser.get("/sign-in").text)[1]
        browser.post("/sign-in", data={"csrf": csrf, "token": trial.site.token, "person": "doctor-q"})
        assert browser.get(f"/trials/{trial.id}/participants").status_code == 200
        cookies = list(browser.cookies.values())
    with socket.create_connection(("127.0.0.1", server.client.base_url.port)) as garbled:
        garbled.sendall(b"GET /patient-q1 zebramab\r\n\r\n")
        assert b"400" in garbled.recv(100)
    return [answer["code"], csrf, *cookies, trial.id]


def test_logs_and_metrics_hold_no_secret_and_count_every_worker(empty_database):
    with running(empty_database, "--workers", 2) as (server, unit):
        eventually(lambda: server.output.count("is ready") == 2)
        trial = unit.trial(arms=ARMS, outcome=OUTCOME, blinding="double", sites=["site-q"])
        secrets = [*WORDS, *use_everything(server, trial)]
        # PostgreSQL's refusal quotes the whole row.
        sql(empty_database, "ALTER TABLE participants ADD CHECK (sequence < 2)")
        body(failed := trial.try_enroll("patient-q2", "site-q"), 500)
        failure = eventually(lambda: [line for line in log_of(server) if "exceptions" in line])[0]
        assert failure["request_id"] == failed.headers["x-request-id"]
        assert failure["exceptions"][0]["type"] == "psycopg.errors.CheckViolation"

        def answered():
            return [line["process"] for line in log_of(server) if line.get("route") == "/v1/methods"]

        with httpx.Client(base_url=server.url, trust_env=False, headers={"Connection": "close"}) as anew:
            admin, asked = Caller(anew, unit.token("admin")), []
            eventually(lambda: asked.append(admin.get("/v1/methods")) or len(set(answered())) == 2)
            eventually(lambda: len(answered()) == len(asked))
            labels = {"method": "GET", "route": "/v1/methods", "status": "200"}
            for name in ("urnwise_requests_total", "urnwise_request_duration_seconds_count") * 3:
                assert sample(admin, name, **labels) == len(asked)
            scenario = {"replications": 100, "response": dict.fromkeys(ARMS, 0.5)}
            body(
                unit.caller("statistician").post("/simulations", {"trial": trial.id, "scenario": scenario}),
                202,
            )
            assert sample(admin, "urnwise_jobs", status="queued") == 1
            written = str(log_of(server)) + admin.get("/metrics").text
    assert "/v1/trials/{trial}/participants/{id}" in written
    assert [secret for secret in secrets if secret in written] == []
