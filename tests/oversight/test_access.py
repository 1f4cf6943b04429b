"""What the logs tell of tokens, and of the requests that were refused."""

from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import psycopg
import pytest
from fastapi.testclient import TestClient

from app.accounts.permissions import Actor
from app.api import refusals as middleware
from app.api.application import create_application
from app.common.times import now
from app.trials import refusals
from tests.support.client import Caller, body
from tests.support.console import Visitor, text_of
from tests.support.databases import sql


def refused(trial):
    return trial.auditor.everything("/audit", type="access_refused")


def told(events):
    return [(event["data"]["cause"], event["data"]["request"]) for event in events]


def test_a_trials_auditor_sees_every_token_that_can_reach_it(unit, issue):
    trial, other, since = unit.trial(), unit.trial(), now().isoformat()
    everywhere = issue(trial.admin, "everywhere", "site", site="*")
    issue(trial.admin, "elsewhere", "site", trial=other.id)
    Visitor(unit, everywhere.token)
    body(unit.caller("admin").request("DELETE", f"/tokens/{everywhere.record['id']}"))
    events = issue(trial.admin, "own", "auditor", trial=trial.id).everything("/audit", since=since)
    assert [(event["type"], event["data"].get("name")) for event in events] == [
        ("token_created", "everywhere"),
        ("signed_in", None),
        ("token_revoked", "everywhere"),
        ("token_created", "own"),
    ]


@pytest.mark.parametrize("role", ["admin", "statistician"])
@pytest.mark.parametrize(("asked", "days"), [(None, 2), (30, 2), (1, 1)])
def test_a_token_expires_no_later_than_its_issuer(unit, issue, role, asked, days):
    start = now()
    after = lambda days: days and (start + timedelta(days=days)).isoformat()  # noqa: E731
    issuer = issue(unit.caller(role), "a locum", role, expires_at=after(2))
    child = issue(issuer, "a child", role, expires_at=after(asked))
    for token in (child, issue(child, "a grandchild", role)):
        assert datetime.fromisoformat(token.record["expires_at"]) == start + timedelta(days=days)


def test_the_console_tells_of_the_expiry_and_of_the_tokens_that_outlast_a_revocation(unit, issue):
    admin = unit.caller("admin")
    locum = issue(admin, "a locum", "admin", expires_at="2100-01-01T00:00Z")
    issue(issue(locum, "a child", "admin"), "a grandchild", "auditor")
    assert "expires on 1 Jan 2100" in text_of(Visitor(unit, locum.token).get("/tokens/new"))
    page = text_of(Visitor(unit, admin.token).get(f"/tokens/{locum.record['id']}/revoke"))
    assert all(said in page for said in ("go on working", "a child", "a grandchild"))


def test_each_kind_of_refusal_is_in_the_trials_log_and_the_closed_report(unit, issue):
    trial = unit.trial(sites=["paris", "lyon"], sample_size=2, monitoring={"looks": [0.5, 1]})
    trial.enroll("Lyon-1", "lyon")
    trial.record("Lyon-1", "alive")
    nurse = issue(trial.admin, "a nurse", "site", trial, site="paris")
    console = Visitor(unit, nurse.token)
    assert nurse.get("/statistics").status_code == nurse.get("/participants/Lyon-1").status_code == 403
    assert console.get(f"/trials/{trial.id}/state").status_code == 403
    assert console.get(f"/trials/{trial.id}/participants", site="lyon").status_code == 403
    assert issue(trial.admin, "a stranger", "site", trial, site="oslo").get("/export").status_code == 403
    sql(unit.service.database.url, "UPDATE tokens SET expires_at = now() WHERE id = %s", [nurse.record["id"]])
    assert nurse.get("/export").status_code == 401
    body(unit.caller("admin").request("DELETE", f"/tokens/{nurse.record['id']}"))
    assert nurse.get("/export").status_code == 401
    assert console.get(f"/trials/{trial.id}/export").url.path == "/sign-in"
    assert Caller(unit.client, "uw_unknown").get(f"/v1/trials/{trial.id}").status_code == 401
    assert told(refused(trial)) == [
        ("wrong-role", "GET /v1/trials/{trial}/statistics"),
        ("wrong-scope", "GET /v1/trials/{trial}/participants/{id}"),
        ("wrong-role", "GET /trials/{trial}/state"),
        ("wrong-scope", "GET /trials/{trial}/participants"),
        ("wrong-scope", "GET /v1/trials/{trial}/export"),
        ("token-expired", "GET /v1/trials/{trial}/export"),
        ("token-revoked", "GET /v1/trials/{trial}/export"),
        ("token-revoked", "GET /trials/{trial}/export"),
    ]
    assert "Lyon-1" not in str(refused(trial))
    trial.look(1)
    report = text_of(trial.board.get("/looks/1/report", edition="closed"))
    assert all(said in report for said in ("8 refused requests", "a nurse site token revoked 2"))
    trial.become("closed", "locked")
    assert trial.admin.get("/export").status_code == 403
    assert len(refused(trial)) == 9
    trial.assert_verifies()


def test_a_refusal_outside_any_trial_is_in_the_services_log(unit, issue):
    admin = issue(unit.caller("admin"), "a manager", "admin")
    assert admin.post("/tokens", {"name": "mine", "role": "statistician"}).status_code == 403
    assert (
        admin.get("/trials/no-such/export").status_code == admin.get("/trials/%00/state").status_code == 403
    )
    body(admin.request("DELETE", f"/tokens/{admin.record['id']}"))
    assert Visitor(unit).post("/sign-in", token=admin.token).status_code == 401
    assert told(
        unit.caller("auditor").everything("/audit", type="access_refused", actor=admin.record["id"])
    ) == [
        ("wrong-role", "POST /v1/tokens"),
        ("wrong-role", "GET /v1/trials/{trial}/export"),
        ("wrong-role", "GET /v1/trials/{trial}/state"),
        ("token-revoked", "POST /sign-in"),
    ]


def test_a_flood_through_several_instances_is_bounded_and_hides_no_other_token(unit, issue, monkeypatch):
    monkeypatch.setattr(refusals, "MAX_IN_WINDOW", 3)
    trial = unit.trial()
    token = issue(trial.admin, "a flood", "admin").token
    paths = ["/state", "/statistics", "/export", "/participants", "/looks", "/audit"]
    with TestClient(create_application(unit.service)) as second, ThreadPoolExecutor(4) as pool:
        callers = [Caller(client, token, f"/v1/trials/{trial.id}") for client in (unit.client, second)]

        def send(n):
            return (
                callers[n // 6 % 2]
                .request("GET", paths[n % 6], {"X-On-Behalf-Of": f"person {n}"})
                .status_code
            )

        assert set(pool.map(send, range(120))) == {403}
    assert [event["data"]["limit_reached"] for event in refused(trial)] == [False, False, True]
    assert len(set(told(refused(trial)))) == 3
    assert trial.site.get("/state").status_code == 403
    assert len(refused(trial)) == 4
    trial.assert_verifies()


def test_the_same_refusal_is_logged_again_after_an_hour(unit, monkeypatch):
    trial, start = unit.trial(rehearsal=True), now()
    refusal = refusals.Refusal(Actor("id", "a", "site"), "wrong-role", "GET /", trial.id)
    for minutes, count in ((0, 1), (59, 1), (61, 2)):
        monkeypatch.setattr(
            unit.service, "rehearsal_clock", lambda minutes=minutes: start + timedelta(minutes=minutes)
        )
        refusals.log_refusal(unit.service, refusal)
        assert len(refused(trial)) == count


def test_a_refusal_does_not_wait_for_a_busy_trial_and_is_logged_afterwards(unit, monkeypatch):
    trial = unit.trial()
    with psycopg.connect(unit.service.database.url) as other, monkeypatch.context() as patch:
        patch.setattr(middleware, "_REPLY_WAITS_SECONDS", 0.05)
        other.execute("SELECT 1 FROM trials WHERE id = %s FOR UPDATE", [trial.id])
        assert trial.admin.get("/state").status_code == 403
        assert refused(trial) == []
    assert trial.admin.get("/export").status_code == 403
    assert len(refused(trial)) == 2
