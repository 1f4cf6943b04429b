from datetime import timedelta

import pytest

from app.accounts.tokens import digest_of
from app.web.context import SESSION_COOKIE
from tests.support.client import body
from tests.support.console import Visitor, signed_in, text_of
from tests.support.databases import sql


def test_a_visitor_signs_in_and_returns_to_the_page_they_asked_for(unit):
    visitor = Visitor(unit)
    assert str(visitor.get("/trials?limit=1").url).endswith("/sign-in?next=%2Ftrials%3Flimit%3D1")
    wrong = visitor.post("/sign-in", token="uw_wrong", person="Ward 7")
    assert (wrong.status_code, "not known" in text_of(wrong)) == (401, True)
    assert 'value="Ward 7"' in wrong.text
    assert "uw_wrong" not in wrong.text
    before = visitor.client.cookies[SESSION_COOKIE]
    page = visitor.post("/sign-in", token=unit.token("board"), person="Ward 7", next="/trials?limit=1")
    assert str(page.url).endswith("/trials?limit=1")
    assert visitor.client.cookies[SESSION_COOKIE] != before
    assert unit.caller("admin").everything("/audit", type="signed_in", actor="Ward 7")


@pytest.mark.parametrize(
    "elsewhere", ["//example.org", "/\\example.org", "https://example.org", "/\t/example.org"]
)
def test_signing_in_never_leads_to_another_host(unit, elsewhere):
    reply = Visitor(unit, follow_redirects=False).post("/sign-in", token=unit.token("board"), next=elsewhere)
    assert reply.headers["location"] == "/"


def test_cookies_and_pages_are_locked_down(unit):
    visitor = Visitor(unit, base_url="https://testserver")
    page = visitor.post("/sign-in", token=unit.token("board"))
    cookie = page.history[0].headers["set-cookie"].lower()
    assert all(flag in cookie for flag in ("httponly", "samesite=lax", "secure"))
    assert unit.token("board") not in cookie + page.text
    assert page.headers["cache-control"] == "no-store"
    policy = page.headers["content-security-policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy


def test_a_form_needs_its_own_sessions_csrf_token(unit):
    visitor, other = signed_in(unit, "admin"), signed_in(unit, "admin")
    for csrf in ("", "é", other.csrf):
        assert visitor.post("/sign-out", csrf=csrf).status_code == 403
    assert Visitor(unit).post("/sign-in", token=unit.token("admin"), csrf=other.csrf).status_code == 403
    assert visitor.get("/trials").url.path == "/trials"


def test_a_session_cookie_does_not_open_the_api(unit):
    assert signed_in(unit, "admin").get("/v1/trials").status_code == 401


def test_signing_out_ends_the_session_on_the_server(unit):
    visitor = signed_in(unit, "admin")
    secret = visitor.client.cookies[SESSION_COOKIE]
    assert "signed out" in text_of(visitor.post("/sign-out"))
    visitor.client.cookies = {SESSION_COOKIE: secret}
    assert visitor.get("/trials").url.path == "/sign-in"


@pytest.mark.parametrize(
    ("column", "age", "path"),
    [
        ("seen_at", timedelta(minutes=29), "/trials"),
        ("seen_at", timedelta(minutes=31), "/sign-in"),
        ("started_at", timedelta(hours=12, minutes=1), "/sign-in"),
    ],
)
def test_a_session_expires(unit, column, age, path):
    visitor = signed_in(unit, "admin")
    digest = digest_of(visitor.client.cookies[SESSION_COOKIE])
    sql(
        unit.service.database.url,
        f"UPDATE sessions SET {column} = now() - %s WHERE digest = %s",
        [age, digest],
    )
    assert visitor.get("/trials").url.path == path


def test_a_session_ends_when_its_token_is_revoked(unit):
    issued = body(unit.caller("admin").post("/tokens", {"name": "leaver", "role": "auditor"}), 201)
    visitor = Visitor(unit, issued["token"])
    body(unit.caller("admin").request("DELETE", f"/tokens/{issued['id']}"))
    page = visitor.get("/trials")
    assert (page.url.path, "revoked" in text_of(page)) == ("/sign-in", True)


def test_a_form_sent_after_the_session_ended_is_warned_of_once(unit):
    visitor = signed_in(unit, "admin")
    del visitor.client.cookies[SESSION_COOKIE]
    assert (
        'class="note warning" role="status">What you sent was not saved.' in visitor.post("/tokens/new").text
    )
    assert "not saved" not in text_of(visitor.get("/sign-in"))


def test_a_browser_gets_a_page_for_an_unknown_address_and_a_program_a_problem_document(unit):
    for path, kind in (("/nowhere", "text/html"), ("/v1/nowhere", "application/problem+json")):
        reply = unit.client.get(path, headers={"Accept": "text/html,*/*"})
        assert (reply.status_code, reply.headers["content-type"].partition(";")[0]) == (404, kind)
