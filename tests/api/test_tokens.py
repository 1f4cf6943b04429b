from datetime import timedelta

import pytest

from app.accounts import tokens
from app.accounts.permissions import ROLES
from app.common.times import now
from tests.support.client import Caller, body, refusal
from tests.support.databases import sql

ISSUERS = dict.fromkeys(["admin", "site", "auditor"], "admin") | dict.fromkeys(
    ["statistician", "pharmacy", "board"], "statistician"
)


@pytest.mark.parametrize("issuer", ROLES)
def test_an_admin_cannot_unblind_itself(unit, issuer):
    for role in ROLES:
        reply = unit.caller(issuer).post("/tokens", {"name": "new", "role": role})
        assert reply.status_code == (201 if ISSUERS[role] == issuer else 403)


def test_a_token_is_stored_as_a_digest_and_stops_when_revoked(unit, service):
    admin = unit.caller("admin")
    issued = body(admin.post("/tokens", {"name": "monitor", "role": "auditor"}), 201)
    holder = Caller(unit.client, issued["token"], "/v1")
    body(holder.get("/methods"))
    assert issued["token"] not in str(sql(service.database.url, "SELECT t::text FROM tokens t"))
    assert issued["token"] not in str(admin.everything("/tokens") + admin.everything("/audit"))
    body(admin.request("DELETE", f"/tokens/{issued['id']}"))
    assert "revoked" in refusal(holder.get("/methods"), 401)
    logged = [
        event["type"] for event in admin.everything("/audit") if event["data"].get("token_id") == issued["id"]
    ]
    assert logged == ["token_created", "token_revoked"]


def test_a_token_expires(unit, monkeypatch):
    request = {"name": "visit", "role": "auditor", "expires_at": (now() + timedelta(hours=1)).isoformat()}
    holder = Caller(unit.client, body(unit.caller("admin").post("/tokens", request), 201)["token"], "/v1")
    body(holder.get("/methods"))
    monkeypatch.setattr(tokens, "now", lambda: now() + timedelta(hours=2))
    assert "expired" in refusal(holder.get("/methods"), 401)


def test_times_become_utc_and_need_an_offset(unit):
    def issue(time):
        return unit.caller("admin").post("/tokens", {"name": "visit", "role": "auditor", "expires_at": time})

    assert body(issue("2126-03-01T23:30-08:00"), 201)["expires_at"] == "2126-03-02T07:30:00Z"
    for time in ("2126-03-01T23:30", "2126-03-01"):
        assert "offset" in refusal(issue(time), 422)
    for time in ("9999-12-31T23:59-23:00", 4102444800, "2001-01-01T00:00Z"):
        assert "expires_at" in refusal(issue(time), 422)


def test_a_token_for_one_trial_reaches_no_further(unit):
    mine, other = unit.draft(), unit.draft()
    admin = unit.caller("admin", mine.id)
    refusal(admin.get(f"/trials/{other.id}"), 403, "wrong-scope")
    for scope in ({}, {"trial": other.id}):
        refusal(admin.post("/tokens", {"name": "wider", "role": "admin", **scope}), 403, "wrong-scope")
    wide = body(unit.caller("admin").post("/tokens", {"name": "wide", "role": "admin"}), 201)
    refusal(admin.request("DELETE", f"/tokens/{wide['id']}"), 403)
    assert {token["trial"] for token in admin.everything("/tokens")} == {mine.id}
    assert {event["data"]["trial"] for event in admin.everything("/audit")} == {mine.id}


def test_site_tokens_name_a_site_of_their_trial(unit):
    trial = unit.draft(sites=["Paris"])

    def issue(**fields):
        return unit.caller("admin").post(
            "/tokens", {"name": "ward", "role": "site", "trial": trial.id, **fields}
        )

    assert "'Paris'" in refusal(issue(), 422)
    assert "'Paris'" in refusal(issue(site="Rome"), 422)
    assert "no trial" in refusal(issue(trial="absent"), 422)
    assert "site" in refusal(issue(role="auditor", site="Paris"), 422)
    assert [body(issue(site=site), 201)["site"] for site in ("paris", "*")] == ["Paris", "*"]


def test_no_route_but_health_is_open(unit):
    for path, operations in body(unit.client.get("/openapi.json"))["paths"].items():
        for method in operations:
            for headers in ({}, {"Authorization": "Bearer uw_wrong"}):
                reply = unit.client.request(method, path, headers=headers, content=b"{not json")
                assert reply.status_code == (200 if path == "/health" else 401), (method, path)
