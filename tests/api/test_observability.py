"""Request ids, log lines, metrics and the lines that requests wait in, within one process."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from fastapi.testclient import TestClient

from app.common.errors import Unavailable
from app.http import admission
from app.http.admission import PLACES
from app.http.logs import JsonLines
from tests.support.client import Caller, refusal
from tests.support.console import signed_in
from tests.support.observing import sample
from tests.support.processes import eventually

ENROLLMENT = {"method": "POST", "route": "/v1/trials/{trial}/participants"}


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, "urnwise")
    caplog.handler.setFormatter(JsonLines())
    return lambda: [json.loads(line) for line in caplog.text.splitlines()]


@pytest.mark.parametrize("given", ["a", "req_1.2-3", "x" * 64])
def test_a_well_formed_request_id_is_returned_and_logged(unit, lines, given):
    assert unit.client.get("/health", headers={"X-Request-Id": given}).headers["x-request-id"] == given
    assert lines()[-1]["request_id"] == given


@pytest.mark.parametrize("given", ["", "x" * 65, 'a"b', "a b", "uw_secret", b"caf\xe9"])
def test_any_other_request_id_is_replaced(unit, given):
    replies = [unit.client.get("/nowhere", headers={"X-Request-Id": given}) for _ in range(2)]
    assert [len(found) for found in {reply.headers["x-request-id"] for reply in replies}] == [32, 32]


def test_a_request_is_logged_and_counted_by_its_template(unit, lines):
    trial, admin = unit.trial(), unit.caller("admin", prefix="")
    before = sample(admin, "urnwise_requests_total", **ENROLLMENT, status="201")
    trial.enroll("P1")
    line = lines()[-1]
    assert line.items() >= {**ENROLLMENT, "status": 201, "level": "info"}.items()
    assert line["duration_ms"] in range(10, 60_000, 10)
    assert sample(admin, "urnwise_requests_total", **ENROLLMENT, status="201") == before + 1
    assert sample(admin, "urnwise_database_up") == 1
    unit.client.request("P1", "/P1")
    assert (lines()[-1]["method"], lines()[-1]["route"]) == ("OTHER", "unmatched")


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_the_operator_reads_why_and_the_client_does_not(unit, lines, monkeypatch):
    visitor = signed_in(unit, "admin")
    monkeypatch.setattr(
        unit.service.database, "transaction", failing(Unavailable("Away.", "no route to db7"))
    )
    for reply in (unit.client.get("/health"), visitor.get("/trials")):
        assert (reply.status_code, reply.headers["retry-after"]) == (503, "2")
        assert "db7" not in reply.text
    assert [(line["cause"], line["detail"]) for line in lines()[-2:]] == [("database", "no route to db7")] * 2


def test_a_failure_has_its_id_and_its_line(unit, lines, monkeypatch):
    monkeypatch.setattr(unit.client.app.state.health, "require", failing(KeyError("P1")))
    reply = TestClient(unit.client.app, raise_server_exceptions=False).get("/health")
    assert (lines()[-1]["status"], lines()[-1]["request_id"]) == (500, reply.headers["x-request-id"])


@pytest.mark.parametrize("logger", ["uvicorn.error", "asyncio"])
def test_a_library_cannot_quote_a_value(lines, logger):
    try:
        try:
            {}["secret"]
        except KeyError as error:
            raise ValueError("secret") from error
    except ValueError:
        logging.getLogger(logger).exception("Failed on %s", "secret")
    (line,) = lines()
    assert "secret" not in json.dumps(line)
    assert [found["type"] for found in line["exceptions"]] == ["builtins.ValueError", "builtins.KeyError"]
    assert "test_a_library_cannot_quote_a_value" in line["exceptions"][0]["frames"][0]


def test_a_wait_ends_in_trial_busy_and_strangers_do_not_wait(unit, lines, monkeypatch):
    monkeypatch.setattr(admission, "TRIAL_WAIT_SECONDS", 0.05)
    trial, url = unit.trial(), unit.service.database.url
    cookies = dict(signed_in(unit, "admin").client.cookies)
    page = {"Accept": "text/html", "Cookie": "; ".join(map("=".join, cookies.items()))}
    elsewhere = unit.caller("site", unit.draft().id, "*", trial.site.prefix)
    with ThreadPoolExecutor(PLACES) as threads, psycopg.connect(url) as holder:
        holder.execute("SELECT FROM trials WHERE id = %s FOR UPDATE", [trial.id])
        first = [threads.submit(trial.enroll, f"P{number}") for number in range(PLACES)]
        waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
        eventually(lambda: holder.execute(waiting).fetchone() == (PLACES,))
        refusal(trial.try_enroll("late"), 503, "trial-busy")
        assert lines()[-1].items() >= {**ENROLLMENT, "cause": "trial-busy"}.items()
        refusal(trial.site.post("/participants", content=iter([b"{", b"}"])), 503, "trial-busy")
        reply = unit.client.get(f"/trials/{trial.id}/overview", headers=page)
        assert (reply.status_code, "<html" in reply.text, "is busy" in reply.text) == (503, True, True)
        refusal(Caller(unit.client, "uw_unknown", trial.site.prefix).post("/participants", {}), 401)
        refusal(elsewhere.post("/participants", {}), 403)
    assert sorted(future.result()["sequence"] for future in first) == [1, 2]
