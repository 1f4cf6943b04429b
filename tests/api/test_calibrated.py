"""A plan is called calibrated only while a calibration of its design supports it."""

import re

import pytest
from scipy.stats import norm

from app.audit.events import CalibrationApplied, TrialCreated
from app.audit.verification.log import LogCheck
from app.common.times import now
from app.jobs.worker import Worker
from app.protocol.calibration import calibrated_design
from app.protocol.trial import Trial
from app.store.chain import Chain, digest
from app.web.defining.form import DefinitionForm
from tests.support.client import body, definition, refusal
from tests.support.console import signed_in, text_of
from tests.support.databases import sql

PLAN = {"looks": [0.5, 1], "min_outcomes": 1}
DESIGN = {"sample_size": 20, "sites": ["paris"], "design": {"method": "complete"}, "monitoring": PLAN}
SUPPORTED = "Calibrated for a control success rate from 0.3 to 0.35, with 200 simulated trials"


def submit(unit, trial):
    request = {"trial": trial, "replications": 200, "lowest": 0.3, "highest": 0.35}
    return body(unit.caller("statistician").post("/calibrations", request), 202)["id"]


def finished(unit, trial):
    job = submit(unit, trial)
    while Worker(unit.service).run_one():
        pass
    return job


@pytest.fixture(scope="module")
def job(unit):
    return finished(unit, definition(**DESIGN))


def apply(trial, job):
    return trial.statistician.post("/calibration", {"job": job})


def edit(trial, **changes):
    return body(trial.admin.request("PUT", json=body(trial.admin.get())["definition"] | changes))


def verified(trial):
    return [one["check"] for one in body(trial.auditor.get("/audit/verification"))["problems"]]


def reports(trial):
    trial.become("open")
    for number in range(10):
        trial.manual(f"P{number}", ["control", "treatment"][number % 2], "paris")
        trial.record(f"P{number}", ["alive", "dead"][number % 3 == 0])
    trial.look(1)
    editions = ({"edition": edition, "format": "html"} for edition in ("open", "closed"))
    return [text_of(trial.board.get("/looks/1/report", **edition)) for edition in editions]


def test_applying_sets_the_level_once_and_everything_says_calibrated(unit, job):
    trial = unit.draft(**DESIGN)
    level = body(unit.caller("statistician").get(f"/jobs/{job}"))["result"]["nominal_alpha"]
    first, again = body(apply(trial, job)), body(apply(trial, job))
    assert first == again == body(trial.admin.get())
    assert (first["calibration"]["status"], first["warnings"]) == ("calibrated", [])
    assert first["definition"]["monitoring"]["nominal_alpha"] == level < 0.05
    assert [event["type"] for event in trial.events()] == ["trial_created", "calibration_applied"]
    assert body(trial.site.get())["calibration"] is None
    board = signed_in(unit, "board")
    for text in reports(trial) + [
        text_of(board.get(f"/trials/{trial.id}/{at}")) for at in ("definition", "looks")
    ]:
        assert SUPPORTED in text
        assert "not calibrated" not in text.lower()
    assert body(apply(trial, job))["status"] == "open"
    assert verified(trial) == []


def test_a_typed_level_sets_the_boundaries_and_is_shown_as_typed(unit):
    trial = unit.draft(**DESIGN | {"monitoring": PLAN | {"nominal_alpha": 0.03}})
    reply = body(trial.admin.get())
    assert reply["calibration"]["status"] == "typed"
    page = text_of(signed_in(unit, "admin").get(f"/trials/{trial.id}/definition"))
    for text in (str(reply["warnings"]), page, *reports(trial)):
        assert "0.03, was typed in" in text
        assert "Calibrated" not in text
    (found,) = body(trial.board.get("/looks/1"))["comparisons"]
    assert found["alpha_spent"] == pytest.approx(4 * norm.sf(norm.isf(0.03 / 4) / 0.5**0.5))


@pytest.mark.parametrize(
    ("changes", "plan", "status"),
    [
        ({"title": "Another", "blinding": "double", "sites": ["paris", "lyon"]}, {}, "calibrated"),
        ({"arms": ["control", {"name": "treatment", "ratio": 2}]}, {}, "outdated"),
        ({"strata": ["site"]}, {}, "outdated"),
        ({"sample_size": 21}, {}, "outdated"),
        ({"design": {"method": "interacting_urns"}}, {}, "outdated"),
        ({}, {"looks": [0.4, 1]}, "outdated"),
        ({}, {"nominal_alpha": None}, "outdated"),
        ({}, {"nominal_alpha": 0.05}, "typed"),
    ],
)
def test_an_edit_that_matters_takes_the_word_away(unit, job, changes, plan, status):
    trial = unit.draft(**DESIGN)
    before = body(apply(trial, job))["definition"]
    reply = edit(trial, **changes, monitoring=before["monitoring"] | plan)
    assert reply["calibration"]["status"] == status
    assert any("a calibration found" in warning for warning in reply["warnings"]) == (status != "calibrated")
    assert edit(trial, **before)["calibration"]["status"] == "calibrated"
    assert verified(trial) == []


def test_a_new_site_matters_where_site_is_a_stratum(unit):
    trial = unit.draft(**DESIGN | {"strata": ["Site"]})
    body(apply(trial, finished(unit, trial.id)))
    trial.become("open")
    body(trial.admin.post("/sites", {"name": "lyon"}), 201)
    assert "changed in sites" in body(trial.admin.get())["calibration"]["summary"]


def test_a_key_that_is_not_known_to_be_harmless_is_part_of_the_design():
    document = Trial.parse(definition(**DESIGN)).document()
    assert calibrated_design(document | {"later": 1}) == calibrated_design(document) | {"later": 1}


def test_each_refusal_names_its_cause_and_changes_nothing(unit, job):
    other, unplanned = unit.draft(**DESIGN | {"sample_size": 22}), unit.draft()
    assert "differs in sample_size" in refusal(apply(other, job), 409, "definition-differs")
    assert "no monitoring plan" in refusal(apply(unplanned, job), 409, "definition-differs")
    refusal(apply(unit.trial(**DESIGN), job), 409, "trial-frozen")
    waiting = submit(unit, other.id)
    assert "queued" in refusal(apply(other, waiting), 409, "job-not-done")
    body(unit.caller("statistician").request("DELETE", f"/jobs/{waiting}"))
    assert "cancelled" in refusal(apply(other, waiting), 409, "job-not-done")
    refusal(apply(other, "0" * 16), 404)
    refusal(apply(other, "\0"), 422)
    scenario = {"replications": 10, "response": {"control": 0.5, "treatment": 0.5}}
    simulation = unit.caller("statistician").post("/simulations", {"trial": other.id, "scenario": scenario})
    assert "is a simulation" in refusal(apply(other, body(simulation, 202)["id"]), 422)
    assert len(other.events()) == 1


def test_the_console_applies_it_and_a_stale_form_does_not_undo_it_unasked(unit, job):
    trial = unit.draft(**DESIGN)
    admin, statistician, address = (
        signed_in(unit, "admin"),
        signed_in(unit, "statistician"),
        f"/trials/{trial.id}/edit",
    )
    typed = DefinitionForm.of(Trial.parse(definition(**DESIGN, id=trial.id))).typed | {"title": "New"}

    def submit_form(page, do):
        return admin.post(
            address, typed, do=do, reviewed=re.search(r'"reviewed" value="(\w+)"', page.text)[1]
        )

    stale = admin.get(address)
    assert f"Apply to {trial.id}" in text_of(statistician.get(f"/jobs/{job}"))
    assert SUPPORTED in text_of(statistician.post(f"/jobs/{job}/apply", trial=trial.id))
    assert f"It is applied to {trial.id}" in text_of(statistician.get(f"/jobs/{job}"))
    refused = submit_form(submit_form(stale, "check"), "save")
    assert (refused.status_code, "its level was removed" in text_of(refused)) == (409, True)
    assert body(trial.admin.get())["calibration"]["status"] == "calibrated"
    assert "The draft is saved" in text_of(submit_form(refused, "save"))


@pytest.mark.parametrize(
    "change", ["result = jsonb_set(result::jsonb, '{nominal_alpha}', '0.05')", "id = 'gone'"]
)
def test_verification_compares_the_event_with_its_job(unit, change):
    trial = unit.draft(**DESIGN)
    body(apply(trial, job := finished(unit, trial.id)))
    sql(unit.service.database.url, f"UPDATE jobs SET {change} WHERE id = '{job}'")
    assert verified(trial) == ["stored_state"]


@pytest.mark.parametrize(
    ("size", "digested", "level", "problems"),
    [(20, 20, 0.03, 0), (20, 21, 0.03, 1), (21, 21, 0.03, 1), (20, 20, 0.02, 1)],
)
def test_the_log_alone_shows_an_event_that_does_not_fit_the_draft(size, digested, level, problems):
    before = Trial.parse(definition(**DESIGN)).document()
    after = before | {"sample_size": size, "monitoring": before["monitoring"] | {"nominal_alpha": 0.03}}
    run = {"job": "j", "nominal_alpha": level, "lowest": 0.3, "highest": 0.4, "replications": 100}
    design_digest = digest(calibrated_design(before | {"sample_size": digested}))
    payloads = (
        TrialCreated(definition=before),
        CalibrationApplied(definition=after, design_digest=design_digest, **run),
    )
    chain = Chain()
    log = [payload.append_to(chain, now(), {"role": "statistician"}) for payload in payloads]
    assert len(LogCheck(sealed=True).run(log.copy).report().problems) == problems
