import re
import signal
import subprocess
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest

from app.accounts.permissions import ROLES
from app.common.times import now
from app.operations.demo import trials
from app.protocol.trial import Trial
from app.simulation.calibration import CalibrationOptions, calibrate
from tests.support.client import Caller, body, definition
from tests.support.databases import scratch_folder
from tests.support.processes import COMMAND, ROOT, environment, serving

DEMO = [*COMMAND, "demo", "--port", "0"]


def folder_in(output):
    return Path(re.search(r"Preparing the demo in (.+)", output)[1])


@pytest.fixture(scope="module")
def demo():
    # Used, each of these settings would stop the demo or leave a folder behind.
    with (
        scratch_folder() as real,
        serving(
            command=DEMO, data_dir=real, database_url=f"postgresql:///real?host={real}", master_key="short"
        ) as server,
    ):
        printed = re.findall(
            rf"^(\w+): .+\n  (\S+)\n  {server.url}/sign-in#token=\2$", server.output, re.MULTILINE
        )
        callers = {role: Caller(server.client, token, "/v1/trials") for role, token in reversed(printed)}
        yield SimpleNamespace(server=server, real=real, callers=callers, **callers)


def test_each_role_can_sign_in_to_rehearsals(demo):
    assert set(demo.callers) == set(ROLES)
    assert demo.server.url.startswith("http://127.0.0.1:")
    for caller in demo.callers.values():
        assert {(trial["status"], trial["rehearsal"]) for trial in caller.everything("")} == {("open", True)}


def test_the_basket_has_two_looks_and_a_finding(demo):
    first, second = demo.board.everything("/basket/looks")
    assert (first["information"], second["information"]) == (0.35, 0.7)
    decisions = {found["stratum"]["tumour"]: found["decision"] for found in second["comparisons"]}
    assert (decisions["lung"], decisions["bile duct"]) == ("efficacy", "continue")
    assert "0.0378, was typed in" in body(demo.statistician.get("/basket"))["warnings"][-1]
    report = demo.board.get("/basket/looks/2/report", edition="closed").text
    assert all(part in report for part in ("Kaplan-Meier", "Severe toxicity"))


def test_the_stroke_trial_is_blinded_and_has_its_mishaps_over_months(demo):
    participants = demo.site.everything("/stroke/participants")
    assert all(found["code"] and not found.get("arm") for found in participants)
    assert {found["outcome"] is None for found in participants} == {True, False}
    events = demo.auditor.everything("/stroke/audit", limit=1000)
    assert {"outcome_corrected", "deviation_recorded", "participant_unblinded"} <= {e["type"] for e in events}
    assert sum(event["data"].get("manual", False) for event in events) == 1
    times = [datetime.fromisoformat(event["at"]) for event in events]
    assert times == sorted(times)
    assert times[0] + timedelta(days=200) < times[-1] < now()


def test_a_visitor_randomizes_today_and_both_trials_verify(demo):
    patient = {"id": "ABE-900", "covariates": {"age": 70, "severity": "minor", "diabetes": "no"}}
    before = now()
    reply = body(demo.site.post("/stroke/participants", patient), 201)
    assert datetime.fromisoformat(reply["randomized_at"]) >= before
    for trial in ("basket", "stroke"):
        assert body(demo.auditor.get(f"/{trial}/audit/verification"))["problems"] == []


def test_stopping_leaves_nothing(demo):
    """The last test of the running demo."""
    folder = folder_in(demo.server.output)
    assert (folder / "master.key").exists()
    demo.server.process.terminate()
    assert demo.server.process.wait(40) == 0
    assert not folder.exists()
    assert not demo.real.exists()


def test_ctrl_c_during_the_preparation_leaves_nothing():
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(DEMO, env=environment(), cwd=ROOT, **options) as process:
        try:
            folder = folder_in(process.stdout.readline())
        finally:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=40)[0]
    assert not folder.exists()


def test_a_real_trial_never_reads_the_rehearsal_clock(service):
    past = datetime(2020, 1, 1, tzinfo=UTC)
    backdating, before = replace(service, rehearsal_clock=lambda: past), now()
    assert backdating.time_in(Trial.parse(definition(rehearsal=True))) == past
    assert backdating.time_in(Trial.parse(definition())) >= before


def test_the_baskets_nominal_alpha_is_near_a_fresh_calibration():
    # The worst null rate alone, and another seed. About 200 false findings fix the level to some 10%.
    trial = trials.basket_definition()
    fresh = calibrate(trial, CalibrationOptions(lowest=0.3, highest=0.3, replications=4000, seed=2))
    assert trial.monitoring.nominal_alpha == pytest.approx(fresh.nominal_alpha, rel=0.3)
