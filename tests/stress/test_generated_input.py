"""Generated requests to every route and form. STRESS_EXAMPLES and STRESS_SEED make a longer or another run."""

import os
import random
import re
from collections import Counter
from contextlib import suppress
from html import unescape

import psycopg
import pytest
import schemathesis
from fastapi.testclient import TestClient
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from hypothesis.errors import Unsatisfiable
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from app.accounts.permissions import ROLES
from app.api.application import create_application
from app.methods.registry import METHODS
from app.operations.startup import started
from app.protocol.trial import Trial
from app.settings import Settings
from tests.access.stage import ARMS, DIED, KNOWN, SURVIVED, Stage
from tests.access.table import ROWS
from tests.support.client import RunningTrial, Unit, body, definition
from tests.support.console import signed_in
from tests.support.databases import new_database, scratch_folder
from tests.support.designs import designs_of, outcome_for
from tests.support.processes import MASTER_KEY
from tests.web.test_every_page import ROUTES

EXAMPLES = int(os.environ.get("STRESS_EXAMPLES", "2"))
SEED = int(os.environ.get("STRESS_SEED", "1"))
CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
WORDS = [
    *("", " ", "0", "-1", "1", "2", "0.5", "1e999", "1e-320", "nan", "9" * 30, "1,5", "٣", "²", "x" * 3000),
    *("<b>", "'", "%", "\\", "../", "\r\n", "\x1b[2J", "\u202e", "😀", "{}", "[1]", "a: [", "*", "on"),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59", "9999-12-31", "0001-01-01T00:00"),
    *("paris", "F", "site", KNOWN, SURVIVED, DIED, *ARMS),
]
NUMBERS = [0, -1, 1, 2, 0.5, 1e-320, 1e-9, 1 - 1e-16, 1000, 1e15, 1e308, 2**31, 2**63, 10**400]
VALUES = [*WORDS, *NUMBERS, None, True, [], {}, [[]], [None]]


@pytest.fixture(scope="module")
def own_unit(service):
    """With a database of its own, since junk fills the queue and the list of trials."""
    url = new_database(service.database.url)
    with (
        scratch_folder() as folder,
        started(Settings(data_dir=folder, database_url=url, master_key=MASTER_KEY)) as made,
        TestClient(create_application(made.service)) as client,
    ):
        yield Unit(client, made.service)


class NamedStage(Stage):
    """Several of one blinding and state, so that one role's junk does not end another's trial."""

    def __init__(self, name, *arguments):
        self.name = name
        super().__init__(*arguments)

    @property
    def id(self):
        return f"{self.name}-{self._id}"

    @id.setter
    def id(self, given):
        self._id = given


@pytest.fixture(scope="module")
def stages(own_unit):
    with psycopg.connect(own_unit.service.database.url, autocommit=True) as database:
        yield lambda name, state="running": NamedStage(name, own_unit, database, "double", state)


@pytest.fixture(scope="module")
def operations(own_unit):
    schema = schemathesis.openapi.from_dict(own_unit.client.get("/openapi.json").json())
    return [found.ok() for found in schema.get_all_operations()]


def mutated(document, rng, values=VALUES):
    """With one part replaced. Wholly generated bodies seldom get as far as a use case."""
    if not isinstance(document, dict | list) or not document or rng.random() < 0.05:
        return rng.choice(values)
    copy = document.copy()
    key = rng.choice(list(document) if isinstance(document, dict) else range(len(document)))
    copy[key] = mutated(document[key], rng, values)
    return copy


class Tester:
    __test__ = False

    def __init__(self, stage, role):
        self.stage, self.role, self.statuses = stage, role, Counter()
        self.token = stage.unit.token(role, None, "paris" if role in ("site", "pharmacy") else None)

    def real_path(self, operation):
        """Never the caller's own token: only spare ones."""
        stage, parts = self.stage, operation.path.split("/")
        ids = {
            "tokens": lambda: stage.live_token("board"),
            "jobs": stage.queued_job,
            "users": lambda: stage.live_user("auditor")["id"],
            "subscriptions": stage.failing_subscription,
        }
        named = ids.get(parts[parts.index("{id}") - 1] if "{id}" in parts else "", lambda: KNOWN)
        real = {"trial": stage.id, "number": 1, "id": named(), "site": "paris"}
        real |= stage.live_user("auditor") if "{grant}" in parts else {}
        return {name: real[name] for name in re.findall(r"{(\w+)}", operation.path)}

    def send(self, case):
        request = case.as_transport_kwargs(base_url="http://testserver")
        headers = {name: str(value).encode() for name, value in request["headers"].items()}
        headers["Authorization"] = f"Bearer {self.token}"
        content = request.get("data") if isinstance(request.get("data"), bytes | str) else None
        reply = self.stage.unit.client.request(
            case.method,
            request["url"],
            headers=headers,
            params=request["params"] or None,
            json=request.get("json"),
            content=content,
        )
        self.statuses[reply.status_code] += 1
        case.validate_response(as_response(reply), checks=CHECKS)

    def generated(self, operation, mode, examples):
        real = self.real_path(operation)

        @seed(SEED)
        @settings(max_examples=examples, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy(mode, headers={}), st.integers(0, 4))
        def run(case, odd):
            # A generated path names nothing, so most requests get the real one.
            case.path_parameters = case.path_parameters if odd == 4 else real
            with suppress(UnicodeEncodeError):  # the client cannot send it
                self.send(case)

        with suppress(Unsatisfiable):  # nothing in it can be made invalid
            run()

    def near_valid(self, operation, rng):
        for row in ROWS:
            if row.operation == operation.label and self.role in row.roles.split():
                request = row.send(self.stage)
                path, valid = self.real_path(operation), request.get("json")
                if valid is None:
                    self.send(operation.Case(path_parameters=path, query=request.get("params")))
                    continue
                for document in [*(mutated(valid, rng) for _ in range(4 * EXAMPLES)), valid]:
                    self.send(
                        operation.Case(path_parameters=path, body=document, media_type="application/json")
                    )


def as_response(reply):
    return schemathesis.Response.from_httpx(reply, verify=False)


@pytest.mark.parametrize("role", ROLES)
def test_no_request_gets_a_server_error_or_a_reply_outside_its_schema(stages, operations, role):
    tester, rng = Tester(stages(role), role), random.Random(SEED)
    for operation in operations:
        if role not in operation.definition.raw.get("x-roles", ROLES):
            tester.send(operation.Case(path_parameters=tester.real_path(operation)))
            continue
        tester.near_valid(operation, rng)
        for mode in GenerationMode:
            tester.generated(operation, mode, EXAMPLES)
    print(role, tester.statuses.total(), dict(tester.statuses))
    assert {200, 403, 422} <= set(tester.statuses)
    assert 401 not in tester.statuses
    tester.stage.assert_verifies()


PLAN = {
    "sided": 1,
    "looks": [0.5, 1],
    "alpha": 0.025,
    "margin": 0.1,
    "futility": {"beta": 0.2},
    "spending": "power",
    "parameter": 2,
}
SCENARIO = {"replications": 10, "seed": 1, "delay": {"mean": 2}, "missing": 0.1}


@pytest.mark.parametrize("method", METHODS)
def test_a_design_with_an_odd_value_is_refused_or_works(own_unit, method):
    rng, admin, planner = (
        random.Random(f"{SEED}{method}"),
        own_unit.caller("admin"),
        own_unit.caller("statistician"),
    )
    for _ in range(2 * EXAMPLES):
        changes = rng.choice(designs_of(method))
        trial = Trial.parse(definition(**changes, monitoring=PLAN))
        asked = trial.document() | {
            "response": {arm: rng.random() for arm in trial.arm_names},
            "more": SCENARIO,
        }
        part = rng.choice(
            ["design", "design", "design", "monitoring", "covariates", "outcome", "response", "more"]
        )
        asked[part] = mutated(asked[part], rng, rng.choice([VALUES, NUMBERS, NUMBERS]))
        response, more = asked.pop("response"), asked.pop("more")
        scenario = {"response": response, **(more if isinstance(more, dict) else {})}
        assert planner.post("/power", {"trial": asked, "response": response}).status_code in (200, 422)
        job = planner.post("/simulations", {"trial": asked, "scenario": scenario})
        if job.status_code != 422:
            body(planner.request("DELETE", f"/jobs/{body(job, 202)['id']}"))
        if (created := admin.post("/trials", asked)).status_code != 422:
            run_briefly(RunningTrial(own_unit, body(created, 201)["id"]), changes, rng)


def run_briefly(trial, changes, rng):
    trial.become("open")
    for participant in "ABCD":
        assert trial.try_enroll(participant).status_code in (201, 422)
        assert trial.report(participant, outcome_for(changes, rng)).status_code in (201, 404, 422)
    assert trial.try_look(1, reason="early").status_code in (201, 409)
    trial.state()
    trial.assert_verifies()


def fields_on(page):
    """Each field's name, with the values that the page offers for it."""
    found = {}
    for tag, options in re.findall(
        r"(<(?:input|textarea|button)[^>]*>)|(<select.*?</select>)", page, re.DOTALL
    ):
        if name := re.search(r'name="([^"]+)"', tag or options):
            found.setdefault(unescape(name[1]), []).extend(
                map(unescape, re.findall(r'value="([^"]*)"', tag or options))
            )
    return {name: values for name, values in found.items() if name != "csrf"}


USUAL = {
    "id": KNOWN,
    "participant": KNOWN,
    "reason": "noted",
    "confirm": "on",
    "name": "a name",
    "site": "paris",
    "arm": ARMS[0],
    "covariates.sex": "F",
    "covariates.age": "50",
}
FORMS = [route for route in ROUTES if "POST" in route.methods]


@pytest.fixture(scope="module")
def console_stages(stages):
    return stages("console"), stages("console", "draft")


@pytest.mark.parametrize("route", FORMS, ids=lambda route: route.path)
def test_no_junk_in_a_form_gets_a_server_error(console_stages, route):
    running, draft = console_stages
    stage = draft if route.path.endswith(("/edit", "/replace")) else running
    action, rng = route.openapi_extra["action"], random.Random(f"{SEED}{route.path}")
    role = action.roles[0] if action else "admin"
    real = {
        "trial": stage.id,
        "number": 1,
        "token": stage.live_token("board"),
        "job_id": running.queued_job(),
        "user": stage.live_user("auditor")["id"] if "{user}" in route.path else None,
        "id": stage.failing_subscription() if "{id}" in route.path else None,
    }
    visitor = signed_in(stage.unit, role, None, "paris" if role == "site" else None)
    for kind in ("simulation", "calibration") if "{kind}" in route.path else [None]:
        path = route.path.format(**real, kind=kind)
        usual = USUAL | {"trial": stage.id}
        offered = fields_on(visitor.get(path, id=KNOWN, participant=KNOWN, trial=stage.id).text)
        for _ in range(1 if path == "/sign-out" else 4 * EXAMPLES):
            fields = usual | {name: rng.choice(values) for name, values in offered.items() if any(values)}
            for name in rng.choices(sorted({*usual, *offered}), k=rng.choice([1, 2, 4, 30])):
                fields[name] = rng.choice(WORDS)
            upload = rng.choice(["file", "file", *fields])
            content = f"participant,outcome\n{KNOWN},{rng.choice(WORDS)}".encode()
            files = {upload: ("a.csv", content)} if rng.random() < 0.3 else None
            reply = visitor.post(path, fields, files)
            assert reply.status_code < 500
            assert "out of date, or came from" not in reply.text
            if reply.url.path == path:
                offered |= fields_on(reply.text)
