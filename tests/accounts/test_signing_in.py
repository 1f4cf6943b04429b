import re
import time

import pytest

from app.accounts import passwords
from app.accounts.sign_in import MAX_UNKNOWN_LOGGED
from app.web import hashing
from app.web.context import SESSION_COOKIE
from tests.support.client import body
from tests.support.console import Visitor, text_of
from tests.support.databases import sql
from tests.support.people import PASSWORD, address, app_code, grant, invited, key_of, person

pytestmark = pytest.mark.usefixtures("quick_passwords")
OTHER = "walnut ferry biscuit ninety"


def run(unit, statement, *values):
    return sql(unit.service.database.url, statement, list(values))


def hold_waits(unit):
    """However slow the machine, no wait runs out during the test."""
    run(unit, "UPDATE attempts SET latest_at = now() + interval '1 minute'")


def logged(unit, kind, who):
    found = unit.caller("admin").everything("/audit", type=kind, limit=1000)
    return [event["data"] for event in found if event["data"].get("user_id") == who.id]


def test_the_tests_own_codes_match_rfc_6238():
    assert app_code("GEZDGNBVGY3TQOJQ" * 2, 1111111109 // 30) == "081804"


def test_a_nurse_needs_only_a_password_and_the_log_names_her(unit):
    trial = unit.trial(sites=["paris"], blinding="double")
    trial.enroll("P1", "paris")
    nurse = person(unit, grant("site", trial, "paris"), name="Night Nurse").elsewhere()
    nurse.email = f" {nurse.email.upper()} "
    assert nurse.give_password(person="Someone Else").url.path == f"/trials/{trial.id}/randomize"
    page = nurse.post(f"/trials/{trial.id}/unblinding?id=P1", reason="shock", confirmed="true")
    assert page.status_code == 200, text_of(page)
    (event,) = trial.events(type="participant_unblinded", actor=nurse.id)
    assert (event["actor"]["name"], event["actor"]["on_behalf_of"]) == ("Night Nurse", None)
    assert event["data"]["issued_by"]["name"] == "command line"
    trial.assert_verifies()


@pytest.mark.parametrize("role", ["admin", "pharmacy", "statistician", "board", "auditor"])
def test_other_roles_open_nothing_without_a_second_factor(unit, role):
    trial = unit.trial()
    one = invited(unit, grant(role, trial))
    page = one.post("/welcome", key=key_of(one.link), password=PASSWORD, again=PASSWORD)
    assert page.url.path == "/account/authenticator"
    assert one.get(f"/trials/{trial.id}/definition").url.path == "/account"
    one.add_authenticator()
    assert one.get(f"/trials/{trial.id}/definition").url.path.endswith("/definition")
    again = one.elsewhere()
    assert again.give_password().url.path == "/sign-in/code"
    assert not again.is_signed_in()
    assert again.sign_in().url.path.startswith(f"/trials/{trial.id}")


def test_a_new_role_that_needs_an_app_does_not_keep_a_nurse_from_her_site(unit):
    trial = unit.trial()
    nurse = person(unit, grant("site", trial))
    body(unit.caller("admin").post(f"/users/{nurse.id}/grants", grant("admin", trial)), 201)
    assert nurse.get(f"/trials/{trial.id}/randomize").status_code == 200
    assert nurse.get(f"/trials/{trial.id}/overview").status_code == 403


def test_a_code_and_a_recovery_code_work_once(unit):
    admin = person(unit, grant("admin"))
    ((step,),) = run(unit, "SELECT totp_step FROM users WHERE id = %s", admin.id)

    def works(code):
        browser = admin.elsewhere()
        browser.give_password()
        browser.post("/sign-in/code", code=code)
        return browser.is_signed_in()

    codes = [app_code(admin.secret, step + ahead) for ahead in (0, 4, 1, 1)]
    assert list(map(works, codes)) == [False, False, True, False]
    first, second, *_ = admin.recovery_codes
    assert list(map(works, [first, first, second.upper().replace("-", " "), "é" * 16, ""])) == [
        True, False, True, False, False,
    ]  # fmt: skip
    assert [event["left"] for event in logged(unit, "recovery_code_used", admin)] == [9, 8]


def test_a_code_is_no_use_without_the_password(unit):
    admin = person(unit, grant("admin"))
    stranger = admin.elsewhere()
    assert stranger.post("/sign-in/code", code=admin.recovery_codes[0]).status_code == 401
    stranger.give_password()
    assert (
        stranger.post("/account/authenticator", secret="A" * 32, code=app_code("A" * 32)).url.path
        == "/sign-in"
    )


def test_an_old_session_cannot_replace_the_app(unit):
    admin = person(unit, grant("admin"))
    run(unit, "UPDATE sessions SET started_at = now() - interval '16 minutes' WHERE user_id = %s", admin.id)
    assert admin.post("/account/authenticator", secret="A" * 32, code=app_code("A" * 32)).status_code == 422
    assert len(logged(unit, "authenticator_set", admin)) == 1


def test_no_secret_is_stored_as_it_is(unit):
    admin = invited(unit, grant("admin"))
    stored = str(run(unit, "SELECT l::text FROM links l"))
    admin.accept()
    for table in ("users", "sessions", "attempts", "events"):
        stored += str(run(unit, f"SELECT t::text FROM {table} t"))
    code = admin.recovery_codes[0].replace("-", "")
    for secret in (PASSWORD, admin.secret, code, key_of(admin.link), admin.client.cookies[SESSION_COOKIE]):
        assert secret not in stored
        assert secret.encode().hex() not in stored


@pytest.mark.parametrize(
    "password",
    ["kq7#vR2x!mZp9w", "password123456789", "a" * 40, "qwertyuiopasdfghjkl", "Test Person 2026", "xq7 " * 65],
)
def test_a_weak_password_is_refused_and_the_link_is_kept(unit, password):
    nurse = invited(unit, grant("site"))
    assert (
        nurse.post("/welcome", key=key_of(nurse.link), password=password, again=password).status_code == 422
    )
    assert nurse.accept().is_signed_in()


def test_a_long_password_counts_whole_however_its_accents_are_typed(unit):
    long = "caf\u00e9 " + " ".join([PASSWORD, OTHER] * 3)
    nurse = invited(unit, grant("site")).accept(password=long).elsewhere()
    assert nurse.sign_in(long[:-1]).status_code == 401
    assert nurse.sign_in(long.replace("\u00e9", "e\u0301")).status_code == 200


def test_a_link_works_once_expires_and_ignores_the_host_header(unit):
    request = {"email": address(), "name": "N", "grants": [grant("site")]}
    reply = unit.caller("admin").post("/users", request, headers={"Host": "other.example"})
    assert body(reply, 201)["link"].startswith("http://127.0.0.1:8000/welcome?key=")
    used, expired = person(unit, grant("site")), invited(unit, grant("site"))
    run(unit, "UPDATE links SET expires_at = expires_at - interval '7 days' WHERE user_id = %s", expired.id)
    for one in (used, expired):
        assert one.post("/welcome", key=key_of(one.link), password=OTHER, again=OTHER).status_code == 404
        assert one.sign_in(OTHER).status_code == 401


def test_changing_the_password_ends_the_other_sessions(unit):
    admin = person(unit, grant("admin"))
    other = admin.elsewhere()
    other.sign_in()
    assert admin.post("/account/password", current=OTHER, password=OTHER, again=OTHER).status_code == 422
    assert other.is_signed_in()
    admin.post("/account/password", current=PASSWORD, password=OTHER, again=OTHER)
    assert (admin.get("/people").url.path, other.is_signed_in()) == ("/people", False)
    assert [other.sign_in(password).status_code for password in (PASSWORD, OTHER)] == [401, 200]


def test_replies_and_work_are_the_same_with_and_without_an_account(unit, monkeypatch):
    emails = [person(unit, grant("site")).email, invited(unit, grant("site")).email, address()]
    hashes, hasher = [], passwords._HASHER

    class Counting:
        def __getattr__(self, name):
            hashes.append(name)
            return getattr(hasher, name)

    monkeypatch.setattr(passwords, "_HASHER", Counting())

    def guesses(email):
        visitor, seen = Visitor(unit), []
        for _ in range(6):
            hashes.clear()
            page = visitor.post("/sign-in", email=email, password=OTHER)
            seen.append((page.status_code, re.sub(r"\d+ seconds", "", text_of(page)), len(hashes)))
            hold_waits(unit)
        return seen

    active, unused, unknown = map(guesses, emails)
    assert active == unused == unknown
    assert [(status, work) for status, _, work in active] == [(401, 1)] * 5 + [(429, 0)]


def test_a_refusal_is_never_quicker_than_the_even_time(unit, monkeypatch):
    monkeypatch.setattr(hashing, "EVEN_SECONDS", 0.2)
    visitor, started = Visitor(unit), time.monotonic()
    visitor.post("/sign-in", email=address(), password=OTHER)
    assert time.monotonic() - started >= 0.19


def test_guesses_are_slowed_and_logged_but_lock_nobody_out(unit):
    nurse = person(unit, grant("site"))
    stranger = nurse.elsewhere()
    for _ in range(20):
        assert stranger.give_password(OTHER).status_code == 401
        run(unit, "UPDATE attempts SET latest_at = now() - interval '30 seconds'")
    assert [event["attempt"] for event in logged(unit, "sign_in_failed", nurse)] == [1, 2, 4, 8, 16]
    hold_waits(unit)
    assert stranger.give_password().status_code == 429
    assert nurse.is_signed_in()
    nurse.post("/sign-out")
    assert nurse.sign_in().status_code == 200  # at the browser that she has used before
    assert person(unit, grant("site")).post("/sign-in", email=nurse.email, password=OTHER).status_code == 429
    run(unit, "UPDATE attempts SET latest_at = now() - interval '30 seconds'")
    assert nurse.elsewhere().sign_in().status_code == 200


def test_wrong_codes_are_slowed_across_sessions_and_a_recovery_code_gets_past(unit):
    admin = person(unit, grant("admin"))
    statuses = []
    for _ in range(6):
        browser = admin.elsewhere()
        browser.give_password()
        statuses.append(browser.post("/sign-in/code", code="12345").status_code)
        hold_waits(unit)
    assert statuses == [422] * 5 + [429]
    assert {event["wrong"] for event in logged(unit, "sign_in_failed", admin)} == {"code"}
    browser.post("/sign-in/code", code=admin.recovery_codes[0])
    assert browser.is_signed_in()


def test_unknown_addresses_cannot_fill_the_log_and_are_not_written_to_it(unit):
    visitor, count = Visitor(unit), "SELECT count(*) FROM events WHERE type = 'sign_in_failed'"
    ((before,),) = run(unit, count)
    for number in range(MAX_UNKNOWN_LOGGED + 5):
        visitor.post("/sign-in", email=f"mistyped-secret-{number}", password=OTHER)
    assert run(unit, count)[0][0] <= before + MAX_UNKNOWN_LOGGED
    assert not run(unit, "SELECT 1 FROM events WHERE data::text LIKE %s", "%mistyped-secret%")
