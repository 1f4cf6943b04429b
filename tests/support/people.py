"""People as tests drive them: in the console, with a password and an authenticator app."""

import hmac
import re
import secrets
import time
from base64 import b32decode
from urllib.parse import parse_qs, urlsplit

from app.accounts.users import UserRequest, invite_as_operator
from app.cli.operator import operator
from tests.support.console import Visitor, text_of
from tests.support.databases import sql

PASSWORD = "lantern gravel onion thirty"


def address():
    return f"{secrets.token_hex(6)}@example.org"


def grant(role, trial=None, site=None):
    return {"role": role, "trial": getattr(trial, "id", trial), "site": site}


def key_of(link):
    return parse_qs(urlsplit(link).query)["key"][0]


def app_code(secret, step=None):
    """RFC 6238, written out so that it checks the library."""
    step = int(time.time()) // 30 if step is None else step
    digest = hmac.digest(b32decode(secret), step.to_bytes(8, "big"), "sha1")
    start = digest[-1] % 16
    return f"{int.from_bytes(digest[start : start + 4], 'big') % 2**31 % 10**6:06}"


class Person(Visitor):
    """One browser of someone who was invited. `invited` is the API's reply."""

    def __init__(self, unit, invited):
        super().__init__(unit)
        self.unit, self.id, self.email, self.link = unit, invited["id"], invited["email"], invited["link"]
        self.grants = [one["id"] for one in invited["grants"]]
        self.secret, self.recovery_codes = None, []

    def accept(self, link=None, password=PASSWORD):
        """Chooses a password and, if asked to, sets up the app."""
        key = key_of(link or self.link)
        self.get("/welcome", key=key)
        page = self.post("/welcome", key=key, password=password, again=password)
        assert page.status_code == 200, text_of(page)
        if page.url.path == "/account/authenticator":
            self.add_authenticator()
        return self

    def add_authenticator(self):
        self.secret = re.search(r'name="secret" value="(\w+)"', self.get("/account/authenticator").text)[1]
        page = self.post("/account/authenticator", secret=self.secret, code=app_code(self.secret))
        assert page.status_code == 200, text_of(page)
        self.recovery_codes = re.search(r'id="codes">([^<]+)', page.text)[1].split()

    def give_password(self, password=PASSWORD, **more):
        self.get("/sign-in")
        return self.post("/sign-in", email=self.email, password=password, **more)

    def sign_in(self, password=PASSWORD):
        page = self.give_password(password)
        if page.url.path == "/sign-in/code":
            # As if the app had moved on to its next code.
            sql(self.unit.service.database.url, "UPDATE users SET totp_step = 0 WHERE id = %s", [self.id])
            page = self.post("/sign-in/code", code=app_code(self.secret))
        return page

    def elsewhere(self):
        """The same person, at a browser that they have never used."""
        other = Person(self.unit, {"id": self.id, "email": self.email, "link": self.link, "grants": []})
        other.secret, other.recovery_codes = self.secret, self.recovery_codes
        return other

    def is_signed_in(self):
        return self.get("/account").url.path == "/account"


def invited(unit, *grants, name="Test Person"):
    request = UserRequest.parse({"email": address(), "name": name, "grants": list(grants)})
    return Person(unit, invite_as_operator(unit.service, operator(), request).model_dump())


def person(unit, *grants, **more):
    """Signed in."""
    return invited(unit, *grants, **more).accept()
