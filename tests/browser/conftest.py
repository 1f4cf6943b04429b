"""Real Chromium against a real server. Every page that a test opens is checked for errors and for other hosts."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.support.databases import new_database
from tests.support.processes import MASTER_KEY, serving, unit_of

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 740}


@pytest.fixture(scope="session")
def server(service):
    url = new_database(service.database.url)
    with serving(database_url=url, master_key=MASTER_KEY, jobs=True) as server:
        server.database_url = url
        yield server


@pytest.fixture(scope="session")
def unit(server):
    with unit_of(server, server.database_url) as unit:
        yield unit


@pytest.fixture(scope="session")
def browser():
    """CHROMIUM, else one on the PATH, else Playwright's own."""
    found = os.environ.get("CHROMIUM") or next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=["--disable-quic", "--no-proxy-server"])


@pytest.fixture
def sign_in(browser, server, unit):
    """sign_in(role, trial, site) gives a page that has signed in through the form."""
    contexts, complaints = [], []

    def note(message):
        # A refused form answers 4xx, which Chromium logs as an error too.
        if message.type == "error" and "status of 4" not in message.text:
            complaints.append(message.text)

    def open_page(role, trial=None, site=None, phone=False, **options):
        contexts.append(
            browser.new_context(base_url=server.url, viewport=PHONE if phone else DESKTOP, **options)
        )
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.on("console", note)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on(
            "request", lambda sent: sent.url.startswith((server.url, "data:")) or complaints.append(sent.url)
        )
        page.goto("/")
        page.get_by_label("Your token").fill(unit.token(role, trial, site))
        page.get_by_role("button", name="Sign in").click()
        page.get_by_role("button", name="Sign out").wait_for()
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert complaints == []
