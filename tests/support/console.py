"""The console without a browser: forms are posted as a browser would post them."""

import re
from html import unescape

from fastapi.testclient import TestClient


def text_of(reply):
    """What a person would read on the page."""
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", reply.text)).split())


class Visitor:
    def __init__(self, unit, token=None, **options):
        self.client = TestClient(unit.client.app, **options)
        self.get("/")
        if token:
            self.landing = self.post("/sign-in", token=token)
            assert self.landing.status_code == 200, text_of(self.landing)

    def get(self, path, **params):
        return self._noting(self.client.get(path, params=params or None))

    def post(self, path, fields=None, files=None, **more):
        return self._noting(
            self.client.post(path, data={"csrf": self.csrf, **(fields or {}), **more}, files=files)
        )

    def _noting(self, reply):
        if "html" in reply.headers.get("content-type", "") and (
            found := re.search(r'name="csrf" value="(\w+)"', reply.text)
        ):
            self.csrf = found[1]
        return reply


def signed_in(unit, role, trial=None, site=None):
    return Visitor(unit, unit.token(role, trial, site))
