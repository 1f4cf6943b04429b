import json
import secrets
import socket
from dataclasses import replace

import psycopg
import pytest
from joserfc import jwt
from joserfc.jwk import ECKey, OctKey

from app.accounts import openid, sign_in
from app.common.errors import UrnwiseError
from app.common.identity_provider import IdentityProvider
from app.settings import Settings
from app.web.pages import single_sign_on
from app.web.pages.single_sign_on import CALLBACK
from tests.support import mail
from tests.support.client import body
from tests.support.console import Visitor, text_of
from tests.support.databases import sql
from tests.support.openid import CLIENT_ID, CLIENT_SECRET, encoded, stand_in_provider
from tests.support.people import PASSWORD, Person, address, grant, invited, key_of, person

pytestmark = pytest.mark.usefixtures("quick_passwords")


@pytest.fixture
def provider(service, monkeypatch):
    with stand_in_provider() as running:
        monkeypatch.setattr(
            service, "identity_provider", IdentityProvider(running.url, CLIENT_ID, CLIENT_SECRET)
        )
        monkeypatch.setattr(sign_in, "MAX_UNKNOWN_LOGGED", 10_000)
        yield running


@pytest.fixture
def nurse(unit):
    return invited(unit, grant("site"))


def leave(who, provider, subject=None, email=None, verified=True, **query):
    sent = who.client.get("/sign-in/sso", params=query, follow_redirects=False)
    return provider.approve(sent.headers["location"], subject or who.id, email or who.email, verified)


def sign_on(who, provider, *arguments, **options):
    return who.get(CALLBACK, **leave(who, provider, *arguments, **options))


def last_failure(unit):
    return unit.caller("admin").everything("/audit", type="sign_in_failed", limit=1000)[-1]


def test_the_first_sign_in_accepts_the_invitation_and_binds_the_account(unit, provider, nurse):
    assert sign_on(nurse, provider, email=nurse.email.upper(), next="/account").url.path == "/account"
    assert body(unit.caller("admin").get(f"/users/{nurse.id}"))["status"] == "active"
    assert Visitor(unit).get("/welcome", key=key_of(nurse.link)).status_code == 404
    bound = unit.caller("admin").everything("/audit", type="identity_bound")[-1]["data"]
    assert (bound["user_id"], bound["issuer"]) == (nurse.id, provider.url)

    renamed, successor = nurse.elsewhere(), nurse.elsewhere()
    assert nurse.email in sign_on(renamed, provider, email=address(), verified=False, next="/account").text
    refused = sign_on(successor, provider, subject="the address's next holder")
    assert (refused.status_code, successor.is_signed_in()) == (401, False)
    assert last_failure(unit)["data"].items() >= {"user_id": nurse.id, "wrong": "identity"}.items()
    assert text_of(refused) == text_of(sign_on(successor, provider, "a stranger", address()))
    with pytest.raises(psycopg.errors.RaiseException):
        sql(unit.service.database.url, "UPDATE users SET oidc_subject = 'x' WHERE id = %s", [nurse.id])


def test_the_same_subject_at_another_issuer_is_someone_else(service, provider, nurse):
    sign_on(nurse, provider)
    with stand_in_provider() as other:
        service.identity_provider = replace(service.identity_provider, issuer=other.url)
        assert sign_on(nurse.elsewhere(), other).status_code == 401


@pytest.mark.parametrize("verified", [False, "false", None, 1])
def test_an_unverified_address_opens_nothing(provider, nurse, verified):
    assert "did not confirm your e-mail address" in text_of(sign_on(nurse, provider, verified=verified))
    assert not nurse.is_signed_in()


@pytest.mark.parametrize("ending", ["", "/grants/{}"])
def test_someone_who_has_left_cannot_sign_in(unit, provider, nurse, ending):
    sign_on(nurse, provider)
    body(unit.caller("admin").request("DELETE", f"/users/{nurse.id}{ending.format(*nurse.grants)}"))
    assert sign_on(nurse, provider).status_code == 401
    assert not nurse.is_signed_in()


def test_the_providers_second_factor_does_not_count(unit, provider):
    provider.claims = {"amr": ["pwd", "mfa", "otp"]}
    statistician = invited(unit, grant("statistician"))
    assert sign_on(statistician, provider).url.path == "/account/authenticator"
    assert statistician.get("/trials").url.path == "/account"
    statistician.add_authenticator()
    assert statistician.get("/trials").url.path == "/trials"
    again = statistician.elsewhere()
    assert sign_on(again, provider).url.path == "/sign-in/code"
    assert not again.is_signed_in()


def test_an_account_with_an_app_is_bound_only_after_its_code(unit, provider):
    owner = person(unit, grant("statistician")).elsewhere()
    assert sign_on(owner.elsewhere(), provider, subject="someone else").url.path == "/sign-in/code"
    sign_on(owner, provider)
    owner.post("/sign-in/code", code=owner.recovery_codes[0])
    assert owner.is_signed_in()
    assert sign_on(owner.elsewhere(), provider, subject="someone else").status_code == 401


@pytest.mark.parametrize("used", [True, False])
def test_a_link_that_an_admin_saw_never_opens_an_unblinded_role(unit, provider, used):
    one, other = unit.trial(), unit.trial()
    request = {"email": address(), "name": "Two Trials", "grants": [grant("site", one)]}
    invitation = body(unit.caller("admin").post("/users", request), 201)
    owner, admin = Person(unit, invitation), Person(unit, invitation)
    if used:
        admin.accept()
    sign_on(owner, provider)
    given = body(unit.caller("statistician").post(f"/users/{owner.id}/grants", grant("board", other)), 201)
    assert given["waiting"] == used
    assert admin.get("/welcome", key=key_of(admin.link)).status_code == 404


def test_a_bound_account_can_add_a_password_but_its_address_cannot_reset_one(
    unit, provider, nurse, sink, monkeypatch
):
    sign_on(nurse, provider)
    nurse.post("/account/password", password=PASSWORD, again=PASSWORD)
    assert nurse.post("/account/password", password=PASSWORD, again=PASSWORD).status_code == 422
    assert nurse.elsewhere().sign_in().status_code == 200
    monkeypatch.setattr(unit.service, "mail_server", sink.serving(unit.service).mail_server)
    Visitor(unit).post("/forgot", email=nurse.email)
    mail.Outbox(unit.service).send()
    (message,) = sink.to(nurse.email)
    assert "single sign-on" in mail.text_of(message)
    assert "key=" not in mail.text_of(message)


def test_a_browser_left_signed_in_cannot_add_a_password(unit, provider, nurse):
    sign_on(nurse, provider)
    aged = "UPDATE sessions SET started_at = now() - interval '16 minutes' WHERE user_id = %s"
    sql(unit.service.database.url, aged, [nurse.id])
    assert "sign in again first" in text_of(
        nurse.post("/account/password", password=PASSWORD, again=PASSWORD)
    )


def test_a_reply_works_once_in_its_own_browser_and_head_does_not_spend_it(provider, nurse):
    reply, other = leave(nurse, provider, next="//elsewhere.example"), nurse.elsewhere()
    assert other.get(CALLBACK, **reply).status_code == 401
    others_state = leave(other, provider)["state"]
    assert other.get(CALLBACK, **reply).status_code == 401
    assert nurse.get(CALLBACK, **reply | {"state": others_state}).status_code == 401
    assert nurse.get(CALLBACK, **reply, iss="https://elsewhere.example").status_code == 401
    nurse.client.cookies.delete("urnwise_session")
    assert nurse.client.head(CALLBACK, params=reply).status_code == 405
    other.client.cookies = dict(nurse.client.cookies)
    assert nurse.client.get(CALLBACK, params=reply, follow_redirects=False).headers["location"] == "/"
    assert nurse.is_signed_in()
    assert other.get(CALLBACK, **reply).status_code == 401


def test_a_sign_in_expires(provider, nurse, monkeypatch):
    monkeypatch.setattr(single_sign_on, "FLOW_SECONDS", 0.001)
    sent = nurse.client.get("/sign-in/sso", follow_redirects=False)
    cookie = {"Cookie": sent.headers["set-cookie"].partition(";")[0]}
    reply = provider.approve(sent.headers["location"], nurse.id, nurse.email)
    assert nurse.client.get(CALLBACK, params=reply, headers=cookie).status_code == 401


def unsigned(claims):
    return ".".join(encoded(json.dumps(part).encode()) for part in ({"alg": "none"}, claims)) + "."


FAULTS = {
    "issuer": ("claims", {"iss": "https://elsewhere.example"}),
    "audience": ("claims", {"aud": "another", "azp": CLIENT_ID}),
    "party": ("claims", {"aud": [CLIENT_ID, "another"], "azp": "another"}),
    "expired": ("claims", {"exp": 1_000_000_000}),
    "no expiry": ("claims", {"exp": None}),
    "nonce": ("claims", {"nonce": "another"}),
    "no nonce": ("claims", {"nonce": None}),
    "subject": ("claims", {"sub": "a\x00", "email": "a@example.org", "email_verified": True}),
    "userinfo": ("userinfo", {"sub": "another"}),
    "key": ("sign", lambda claims: jwt.encode({"alg": "ES256"}, claims, ECKey.generate_key("P-256"))),
    "shared key": (
        "sign",
        lambda claims: jwt.encode({"alg": "HS256"}, claims, OctKey.import_key(CLIENT_SECRET)),
    ),
    "unsigned": ("sign", unsigned),
    "garbage": ("sign", lambda claims: "a.b.c"),
    "no token": ("sign", lambda claims: None),
}


def test_a_bad_id_token_is_refused_and_logged(unit, provider, nurse, monkeypatch):
    for name, fault in FAULTS.items():
        with monkeypatch.context() as patch:
            patch.setattr(provider, *fault)
            assert "could not be finished" in text_of(sign_on(nurse, provider)), name
    assert last_failure(unit)["data"]["wrong"] == "reply"
    assert not nurse.is_signed_in()
    provider.discovery = {"token_endpoint_auth_methods_supported": ["client_secret_post"]}
    assert sign_on(nurse, provider).status_code == 200


def test_a_provider_that_fails_gives_a_clear_page_and_passwords_still_work(
    service, provider, nurse, monkeypatch, caplog
):
    def is_clear(page):
        return page.status_code == 503 and "Single sign-on is not working now" in text_of(page)

    wrong = secrets.token_hex()
    service.identity_provider = replace(service.identity_provider, client_secret=wrong)
    assert is_clear(page := sign_on(nurse, provider))
    assert "check the client's id and secret" in caplog.text
    assert wrong not in caplog.text + page.text + repr(service.identity_provider)
    for change in (
        {"issuer": f"{provider.url}/other"},
        {"token_endpoint": "ftp://127.0.0.1"},
        {"jwks_uri": None},
    ):
        provider.discovery = change
        assert is_clear(nurse.get("/sign-in/sso")), change
    monkeypatch.setattr(openid, "TIMEOUT_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        issuer = f"http://127.0.0.1:{silent.getsockname()[1]}"
        service.identity_provider = replace(service.identity_provider, issuer=issuer)
        assert is_clear(nurse.get("/sign-in/sso"))
    assert nurse.accept().elsewhere().sign_in().status_code == 200


@pytest.mark.parametrize(
    ("issuer", "secret", "words"),
    [
        ("https://login.example.org", None, "also needs URNWISE_OIDC_CLIENT_SECRET"),
        ("http://login.example.org", "s", "Plain http"),
        ("https://login.example.org/.well-known/openid-configuration", "s", "without /.well-known"),
    ],
)
def test_bad_settings_are_named(issuer, secret, words):
    with pytest.raises(UrnwiseError, match=words):
        Settings(oidc_issuer=issuer, oidc_client_id="urnwise", oidc_client_secret=secret).identity_provider()


def test_without_a_provider_none_is_offered(unit):
    assert "single sign-on" not in text_of(Visitor(unit).get("/sign-in"))
    assert Visitor(unit).get("/sign-in/sso").status_code == 404
