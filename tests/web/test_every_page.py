"""What must hold on every page, found by following links as each role."""

import pkgutil
import re
from html import unescape
from importlib import import_module
from urllib.parse import urljoin

import pytest

from app.accounts.permissions import ROLES
from app.common.times import now
from app.web import pages
from tests.support.client import body
from tests.support.console import Visitor, signed_in, text_of

MARKUP = "<x-y>\"'"
ARMS = [f"placebex{MARKUP}", f"verumab{MARKUP}"]
SITE, FIRST = f"paris{MARKUP}", f"01/{MARKUP}"
ROUTES = [
    route
    for module in pkgutil.iter_modules(pages.__path__)
    for route in import_module(f"{pages.__name__}.{module.name}").routes.routes
]
OPEN_TO_ALL = {
    "/",
    "/sign-in",
    "/sign-in/code",
    "/sign-in/sso",
    "/sign-in/sso/callback",
    "/forgot",
    "/welcome",
    "/set-up",
    "/docs",
}


def trial_with(unit, arms, **changes):
    trial = unit.trial(
        **changes,
        title=f"title{MARKUP}",
        arms=ARMS,
        sites=[SITE],
        blinding="double",
        monitoring={"looks": [0.5, 1]},
    )
    for participant, arm, value in zip([FIRST, "P2", "P3"], arms, ["alive", "dead", None], strict=True):
        code = trial.manual(participant, arm, SITE)["code"]
        if value:
            trial.record(participant, value)
    body(trial.deviate(FIRST, "treatment_received", code=code, reason=f"why{MARKUP}"), 201)
    body(trial.site.post("/unblindings", {"participant": FIRST, "reason": f"why{MARKUP}"}), 201)
    trial.look(1, reason=f"why{MARKUP}")
    body(trial.try_close(arms[0], {"sex": "M"}, f"why{MARKUP}"), 201)
    return trial


@pytest.fixture(scope="module")
def trial(unit):
    return trial_with(unit, [ARMS[0], ARMS[1], ARMS[1]])


def crawl(unit, role, trial):
    """Each HTML page that links lead to, by address."""
    visitor = signed_in(unit, role, trial.id, SITE if role in ("site", "pharmacy") else None)
    found, queue = {}, ["/trials"]
    while queue:
        address = queue.pop(0)
        # Each unblinded read lengthens the log, so its later pages never end.
        if (
            address in found
            or not address.startswith("/")
            or re.search("/static|/docs|/openapi|after=|=pdf", address)
        ):
            continue
        found[address] = reply = visitor.get(address)
        assert reply.status_code == 200, (address, text_of(reply))
        if "html" in reply.headers["content-type"]:
            links = re.findall(r'href="([^"#]+)', reply.text)
            queue += [urljoin(address, unescape(link)) for link in links]
    return {address: reply for address, reply in found.items() if "html" in reply.headers["content-type"]}


@pytest.mark.parametrize("role", ROLES)
def test_every_link_works_and_users_text_stays_text(unit, trial, role):
    found = crawl(unit, role, trial)
    assert len(found) >= 4
    for address, reply in found.items():
        assert "<x-y>" not in reply.text, address
        assert reply.headers["cache-control"] == "no-store"
        assert reply.headers["content-security-policy"].startswith("default-src 'none'")
        assert not re.search(r'(src|href|action)="(https?:)?//', reply.text), address


def test_a_blinded_roles_pages_are_the_same_whatever_the_arms(unit, monkeypatch):
    def seen(role, trial):
        varying = r"[0-9a-f]{12,}|[A-Z][A-Z2-9]{3}-[A-Z2-9]{4}|\d\d:\d\d[:\d.]*|\d+ \w+ \d{4}|\d{4}-\d\d-\d\d"
        own = (reply for address, reply in crawl(unit, role, trial).items() if trial.id in address)
        texts = [text_of(reply).replace(trial.id, "") for reply in own]
        return [re.sub(varying, "", text) for text in texts]

    moment = now()  # the open report tells how long outcomes took, so the clock must stand still
    monkeypatch.setattr(unit.service, "rehearsal_clock", lambda: moment)
    one, other = (trial_with(unit, [first, rest, rest], rehearsal=True) for first, rest in (ARMS, ARMS[::-1]))
    for role in ("admin", "site", "auditor"):
        assert seen(role, one) == seen(role, other), role
    assert seen("pharmacy", one) != seen("pharmacy", other)


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: f"{min(route.methods)} {route.path}")
def test_every_page_needs_a_session_and_every_form_a_csrf_token(unit, trial, route):
    path, action = (
        re.sub(r"{\w+}", "1", route.path.replace("{trial}", trial.id)),
        route.openapi_extra["action"],
    )
    assert (action is None) == (path in OPEN_TO_ALL)
    if action is not None:
        assert Visitor(unit).client.request(min(route.methods), path).url.path == "/sign-in"
    if "POST" in route.methods:
        before = trial.stored()
        reply = signed_in(unit, action.roles[0] if action else "admin").post(path, csrf="forged")
        assert (reply.status_code, "out of date" in text_of(reply)) == (403, True)
        assert trial.stored() == before
