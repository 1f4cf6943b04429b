"""A new unit, with a real mail server and a real OpenID provider, and with no shell and no token."""

import re
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.client import body
from tests.support.databases import new_database
from tests.support.mail import SENDER, mail_sink, text_of
from tests.support.openid import CLIENT_ID, CLIENT_SECRET
from tests.support.people import PASSWORD, app_code, grant
from tests.support.processes import MASTER_KEY, eventually, serving, unit_of

PROVIDER = Path(__file__).with_name("provider")
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 740}
ADMIN, STATISTICIAN, NURSE = (f"{name}@example.org" for name in ("manager", "statistician", "nurse"))


@pytest.fixture
def fresh(service):
    """An empty installation. Its provider is not running yet."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, issuer = new_database(service.database.url), f"http://localhost:{port}"
    provider = {"oidc_issuer": issuer, "oidc_client_id": CLIENT_ID, "oidc_client_secret": CLIENT_SECRET}
    with (
        mail_sink() as sink,
        serving(
            database_url=url, master_key=MASTER_KEY, smtp_url=sink.url, mail_from=SENDER, **provider
        ) as server,
    ):
        server.database_url, server.sink, server.issuer, server.provider_port = url, sink, issuer, port
        yield server
        assert CLIENT_SECRET not in server.output


@contextmanager
def provider_for(server, folder):
    assert (PROVIDER / "node_modules").is_dir(), "`make browser-test` installs the OpenID provider"
    arguments = [str(server.provider_port), f"{server.url}/sign-in/sso/callback", CLIENT_ID, CLIENT_SECRET]
    log = folder / "provider.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            ["node", "provider.js", *arguments], cwd=PROVIDER, stdout=output, stderr=output
        )
    try:
        eventually(lambda: "listening" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        yield
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def new_page(browser, fresh):
    """Each page is another person's browser."""
    contexts, complaints = [], []

    def note(message):
        if message.type == "error" and not re.search("status of (4|503)", message.text):
            complaints.append(message.text)

    def open_page(viewport=DESKTOP):
        contexts.append(browser.new_context(base_url=fresh.url, viewport=viewport))
        page, known = contexts[-1].new_page(), (fresh.url, fresh.issuer, "data:")
        page.set_default_timeout(30_000)
        page.on("console", note)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda sent: sent.url.startswith(known) or complaints.append(sent.url))
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert complaints == []


def press(page, name, role="button"):
    with page.expect_navigation():
        page.get_by_role(role, name=name).first.click()


def follow(page, name):
    press(page, name, "link")


def fill(page, fields):
    for label, value in fields.items():
        page.get_by_label(label).fill(value)


def open_invitation(page, sink, address):
    page.goto(re.search(r"http\S+", text_of(sink.wait_for(address)[0]))[0])


def choose_password(page):
    fill(page, {"New password": PASSWORD, "The same again": PASSWORD})
    press(page, "Save the password")


def set_up_app(page):
    fill(page, {"Code": app_code(page.locator("#secret").inner_text().replace(" ", ""))})
    press(page, "Use this app")
    follow(page, "I have kept them")


def log_in_at_provider(page, subject, address, verified=True):
    fill(page, {"Staff number": subject, "Address": address})
    page.get_by_label("Verified").set_checked(verified)
    press(page, "Log in")


def test_from_an_empty_installation_to_a_nurse_randomizing_on_a_phone(fresh, new_page, tmp_path):
    with provider_for(fresh, tmp_path):
        admin = new_page()
        admin.goto(re.search(r"http\S+/set-up\S+", fresh.output)[0])
        fill(admin, {"Admin’s name": "Trial Manager", "Admin’s e-mail": ADMIN})
        fill(admin, {"Statistician’s name": "Trial Statistician", "Statistician’s e-mail": STATISTICIAN})
        press(admin, "Invite them")
        open_invitation(admin, fresh.sink, ADMIN)
        choose_password(admin)
        set_up_app(admin)

        follow(admin, "Define a trial")
        follow(admin, "Early anticoagulation")
        fill(admin, {"Short id": "first"})
        press(admin, "Save the draft")
        follow(admin, "Open the trial")
        press(admin, "Open the trial")
        follow(admin, "Invite a person to Bergen")
        fill(admin, {"Name": "Night Nurse", "E-mail address": NURSE})
        press(admin, "Invite")

        nurse = new_page(PHONE)
        open_invitation(nurse, fresh.sink, NURSE)
        follow(nurse, "Use single sign-on")
        log_in_at_provider(nurse, "1001", NURSE)
        fill(nurse, {"Participant id": "B-001"})
        for question in nurse.locator("fieldset").all():
            question.locator("input").first.check()
        for number in nurse.locator("input[inputmode=decimal]").all():
            number.fill("70")
        press(nurse, "Review")
        press(nurse, "Confirm and randomize")
        expect(nurse.get_by_label("Assignment")).to_contain_text("B-001")
        assert nurse.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]

        # Whoever picks up the phone next must say who they are, though the provider remembers the nurse.
        press(nurse, "Sign out")
        follow(nurse, "Use single sign-on")
        expect(nurse.get_by_label("Staff number")).to_be_visible()

    with unit_of(fresh, fresh.database_url) as unit:
        (event,) = unit.caller("auditor").everything("/trials/first/audit", type="participant_randomized")
    assert (event["actor"]["name"], event["actor"]["token_id"]) == ("Night Nurse", None)


def test_the_provider_opens_an_account_only_to_its_owner(fresh, new_page, tmp_path):
    def sign_on(*person, **options):
        page.context.clear_cookies()
        page.goto("/sign-in")
        follow(page, "Use single sign-on")
        log_in_at_provider(page, *person, **options)

    def is_refused(words):
        expect(page.get_by_text(words)).to_be_visible()
        page.goto("/account")
        return "/sign-in" in page.url

    with unit_of(fresh, fresh.database_url) as unit:
        address, page = NURSE, new_page(PHONE)
        body(
            unit.caller("admin").post(
                "/users", {"email": address, "name": "Nurse", "grants": [grant("site")]}
            ),
            201,
        )
        page.goto("/sign-in/sso")
        assert is_refused("Single sign-on is not working now")
        with provider_for(fresh, tmp_path):
            sign_on("1001", address, verified=False)
            assert is_refused("did not confirm your e-mail address")
            sign_on("1002", "stranger@example.org")
            assert is_refused("opens no account here")

            page.context.clear_cookies()
            page.goto("/sign-in/sso")
            cookies = page.context.cookies(fresh.url)
            with page.expect_request(re.compile("/sso/callback")) as reply:
                log_in_at_provider(page, "1001", address)
            expect(page.get_by_role("button", name="Sign out")).to_be_visible()
            for replayed in (reply.value.url.replace("state=", "state=x"), reply.value.url):
                page.context.clear_cookies()
                page.context.add_cookies(cookies)
                page.goto(replayed)
                assert is_refused("could not be finished")
            assert re.search(
                "the state is not this browser's.*the provider refused the code", fresh.output, re.S
            )

            sign_on("1003", address)
            assert is_refused("opens no account here")
        logged = unit.caller("admin").everything("/audit", type="sign_in_failed")
    assert [event["data"]["wrong"] for event in logged] == [
        "identity",
        "identity",
        "reply",
        "reply",
        "identity",
    ]
