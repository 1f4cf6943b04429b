"""A trials unit as tests drive it: over HTTP, with a token for each role."""

import secrets
from datetime import datetime
from functools import cache
from unittest.mock import patch

from app.accounts.tokens import TokenRequest, issue_as_operator
from app.cli.operator import operator
from tests.support.databases import sql

DEFINITION = {
    "title": "A test trial",
    "arms": ["control", "treatment"],
    "covariates": [
        {"name": "sex", "levels": ["F", "M"]},
        {"name": "age", "min": 18, "max": 110, "cuts": [65]},
    ],
    "strata": ["sex"],
    "outcome": {"type": "binary", "success": "alive", "failure": "dead"},
    "sample_size": 1000,
    "design": {"method": "interacting_urns"},
}


def definition(**changes):
    return {"id": f"t-{secrets.token_hex(5)}", **DEFINITION, **changes}


def body(reply, status=200):
    assert reply.status_code == status, reply.text
    return reply.json()


def refusal(reply, status, cause=None):
    """The detail of a well-formed problem document."""
    problem = body(reply, status)
    assert reply.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    if cause:
        assert problem["type"] == f"urn:urnwise:problem:{cause}"
    return problem["detail"]


class Caller:
    def __init__(self, client, token, prefix=""):
        self.client, self.token, self.prefix = client, token, prefix

    def request(self, method, path="", headers=None, **options):
        headers = {"Authorization": f"Bearer {self.token}", **(headers or {})}
        return self.client.request(method, self.prefix + path, headers=headers, **options)

    def get(self, path="", **params):
        return self.request("GET", path, params=params or None)

    def post(self, path, json=None, **options):
        return self.request("POST", path, json=json, **options)

    def everything(self, path, **params):
        """Every item of a list, following `next`."""
        page = body(self.get(path, **params))
        items = page["items"]
        while page["next"] is not None:
            page = body(self.get(path, **params, after=page["next"]))
            items += page["items"]
        return items


class Unit:
    def __init__(self, client, service):
        self.client, self.service = client, service
        self.token = cache(self.new_token)

    def new_token(self, role, trial=None, site=None):
        request = TokenRequest(name=f"the {role}", role=role, trial=trial, site=site)
        return issue_as_operator(self.service, operator(), request).token

    def caller(self, role, trial=None, site=None, prefix="/v1"):
        return Caller(self.client, self.token(role, trial, site), prefix)

    def draft(self, **changes):
        document = definition(**changes)
        body(self.caller("admin").post("/trials", document), 201)
        return RunningTrial(self, document["id"])

    def trial(self, **changes):
        trial = self.draft(**changes)
        trial.become("open")
        return trial

    def rehearsal_since(self, moment, **changes):
        """A trial that was opened in the past, for manual assignments with fixed times."""
        with patch.object(self.service, "rehearsal_clock", lambda: datetime.fromisoformat(moment)):
            return self.trial(rehearsal=True, **changes)


class RunningTrial:
    def __init__(self, unit, trial_id):
        self.unit, self.id = unit, trial_id
        self.admin, self.statistician, self.board, self.auditor = (
            self.caller(role) for role in ("admin", "statistician", "board", "auditor")
        )
        self.site, self.pharmacy = self.caller("site", "*"), self.caller("pharmacy", "*")

    def caller(self, role, site=None):
        return self.unit.caller(role, None, site, f"/v1/trials/{self.id}")

    def become(self, *statuses):
        for status in statuses:
            body(self.admin.post("/status", {"status": status}))

    def try_enroll(self, participant, site=None, **covariates):
        request = {"id": participant, "covariates": {"sex": "F", "age": 50, **covariates}}
        return self.site.post("/participants", request | ({"site": site} if site else {}))

    def enroll(self, participant, site=None, **covariates):
        return body(self.try_enroll(participant, site, **covariates), 201)

    def report(self, participant, value, **more):
        return self.site.post("/outcomes", {"participant": participant, "value": value, **more})

    def record(self, participant, value):
        return body(self.report(participant, value), 201)

    def correct(self, participant, value, previous):
        return body(self.report(participant, value, previous=previous, reason="read from the wrong chart"))

    def try_manual(self, participant, arm, site=None, assigned_at=None, **covariates):
        manual = {"arm": arm, "reason": "the network was down", "assigned_at": assigned_at}
        request = {"id": participant, "site": site, "covariates": {"sex": "F", "age": 50, **covariates}}
        return self.statistician.post("/participants", request | {"manual": manual})

    def manual(self, participant, arm, site=None, **covariates):
        return body(self.try_manual(participant, arm, site, **covariates), 201)

    def deviate(self, participant, kind, **details):
        return self.site.post(
            "/deviations", {"participant": participant, "kind": kind, "reason": "noted", **details}
        )

    def try_look(self, number, **more):
        return self.statistician.post("/looks", {"number": number, **more})

    def look(self, number, **more):
        return body(self.try_look(number, **more), 201)

    def try_close(self, arm, stratum=None, reason="the board's advice"):
        return self.statistician.post("/closures", {"arm": arm, "stratum": stratum, "reason": reason})

    def state(self):
        return body(self.statistician.get("/state"))["strata"]

    def verification(self):
        return body(self.auditor.get("/audit/verification"))

    def assert_verifies(self):
        result = self.verification()
        assert (result["valid"], result["problems"]) == (True, [])

    def events(self, **filters):
        return self.statistician.everything("/audit", limit=1000, **filters)

    def stored(self):
        """All that the database holds of the trial, read without leaving a trace."""
        url = self.unit.service.database.url
        return (
            sql(url, "SELECT t::text FROM trials t WHERE id = %s", [self.id]),
            sql(url, "SELECT p::text FROM participants p WHERE trial = %s ORDER BY sequence", [self.id]),
            sql(url, "SELECT count(*) FROM events WHERE log = %s", [self.id]),
        )
