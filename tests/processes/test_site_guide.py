"""The page for site integrators, as it is written."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from typing import get_args

import pytest

from app.audit.events import DeviationKind
from tests.support.client import RunningTrial, body
from tests.support.databases import new_database
from tests.support.processes import MASTER_KEY, ROOT, environment, serving, unit_of


def blocks(language):
    page = (ROOT / "docs/guides/integrator.md").read_text()
    return "".join(re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL))


@pytest.fixture(scope="module")
def trial(service):
    url = new_database(service.database.url)
    with (
        serving("--workers", 1, database_url=url, master_key=MASTER_KEY) as server,
        unit_of(server, url) as unit,
    ):
        yaml = {"Content-Type": "application/yaml"}
        created = body(unit.caller("admin").post("/trials", content=blocks("yaml"), headers=yaml), 201)
        trial = RunningTrial(unit, created["id"])
        trial.become("open")
        yield trial


def run(trial, command, server):
    holders = {"site": "paris", "pharmacy": "paris", "statistician": None}
    tokens = {
        f"{role.upper()}_TOKEN": trial.unit.token(role, trial.id, site) for role, site in holders.items()
    }
    variables = environment() | tokens | {"SERVER": server.rstrip("/"), "no_proxy": "127.0.0.1"}
    result = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_curl_examples_do_what_the_page_says(trial):
    output = run(trial, ["bash", "-eu", "-c", blocks("sh")], str(trial.unit.client.base_url))
    enrolled, refused, looked_up, *reports, unblinded, manual = map(json.loads, output.splitlines())
    arms = {found["id"]: found["arm"] for found in trial.statistician.everything("/participants")}
    assert enrolled.keys() == json.JSONDecoder().raw_decode(blocks("json"))[0].keys()
    assert [fault["field"] for fault in refused["errors"]] == ["covariates.severity"]
    assert [(found["id"], found["arm"]) for found in looked_up["items"]] == [("001019", arms["001019"])]
    assert [outcome["value"] for outcome in reports[:3]] == ["dead", "alive", None]
    assert [deviation["kind"] for deviation in reports[3:]] == list(get_args(DeviationKind))
    assert unblinded["arm"] == arms["001017"]
    assert (manual["manual"], manual["arm"]) == (True, "cooling")


@contextmanager
def unreliable_gateway(client):
    """Passes every request on, but drops the first reply and turns the second into a 503."""
    statuses = []

    class Gateway(BaseHTTPRequestHandler):
        def do_POST(self):
            content = self.rfile.read(int(self.headers["Content-Length"]))
            reply = client.post(self.path, content=content, headers=dict(self.headers))
            statuses.append(reply.status_code)
            if len(statuses) == 2:
                self.send_error(503)
            elif len(statuses) > 2:
                self.send_response(reply.status_code)
                self.send_header("Content-Type", reply.headers["content-type"])
                self.end_headers()
                self.wfile.write(reply.content)

    with HTTPServer(("127.0.0.1", 0), Gateway) as gateway:
        Thread(target=gateway.serve_forever, args=[0.05]).start()
        try:
            yield f"http://127.0.0.1:{gateway.server_port}", statuses
        finally:
            gateway.shutdown()


def test_the_python_client_retries_a_lost_reply_but_not_a_refusal(trial):
    mistake = (
        "try: send('outcomes', {'participant': '001018', 'value': 1})\nexcept Refused as error: print(error)"
    )
    with unreliable_gateway(trial.unit.client) as (address, statuses):
        code, message = run(trial, [sys.executable, "-c", blocks("python") + mistake], address).splitlines()
    participant = body(trial.site.get("/participants/001018"))
    assert statuses == [201, 200, 200, 201, 422]
    assert (participant["code"], participant["outcome"]) == (code, "alive")
    assert "alive" in message
