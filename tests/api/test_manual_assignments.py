"""A manual assignment is judged by what held at its own time, and a full trial still takes it."""

import io

import pytest

from app.audit.bundle import verify_bundle
from app.common.times import now, timestamp
from app.jobs.worker import Worker
from app.trials import enrollment
from tests.support.bundles import bundle_of
from tests.support.client import body, refusal
from tests.support.console import signed_in, text_of
from tests.support.designs import designs_of, run_history


def moment():
    return timestamp(now())


@pytest.mark.parametrize("last", [[], ["paused"], ["closed"]])
def test_it_is_refused_if_the_trial_was_not_open_at_its_time(unit, last):
    trial, times = unit.draft(), {}
    for name, status in [("draft", "open"), ("first", "paused"), ("pause", "open"), ("second", "open")]:
        times[name] = moment()
        trial.become(status)
    trial.become(*last)
    refused = [
        ("1999-01-01T00:00Z", "not been opened"),
        (times["draft"], "not been opened"),
        (times["pause"], "was paused"),
    ]
    for at, cause in refused + [(moment(), f"was {status}") for status in last]:
        assert cause in refusal(trial.try_manual("P1", "control", assigned_at=at), 409, "trial-not-open")
    for name in ("first", "second"):
        trial.manual(name, "control", assigned_at=times[name])
    trial.assert_verifies()


def test_one_that_an_earlier_version_took_can_be_sent_again_and_still_verifies(unit, monkeypatch):
    trial = unit.trial()
    with monkeypatch.context() as patch:
        patch.setattr(enrollment, "_require_open_at", lambda *_: None)
        first = trial.manual("P1", "control", assigned_at="1999-01-01T00:00Z")
    assert body(trial.try_manual("P1", "control", assigned_at="1999-01-01T00:00Z")) == first
    trial.assert_verifies()


@pytest.mark.parametrize("plan", [{}, {"sided": 1, "spending": "pocock", "futility": {"beta": 0.2}}])
def test_a_trial_that_has_filled_and_closed_takes_it_and_is_analysed_whole(unit, plan):
    monitoring = {"looks": [0.5, 1], "min_outcomes": 2, **plan}
    trial = unit.trial(
        sample_size=8, strata=[], design={"method": "big_stick", "limit": 1}, monitoring=monitoring
    )
    outage = moment()
    for number in range(8):
        trial.enroll(f"P{number}")
        trial.record(f"P{number}", "alive" if number % 3 else "dead")
        if number == 3:
            trial.look(1)
    trial.manual("M1", "control")
    refusal(trial.try_enroll("P9"), 409, "sample-size-reached")
    trial.become("closed")
    assert "give manual.assigned_at" in refusal(trial.try_manual("M2", "treatment"), 409, "trial-not-open")
    assert trial.manual("M2", "treatment", assigned_at=outage)["sequence"] == 10
    trial.record("M1", "dead")
    trial.record("M2", "alive")

    assert body(trial.statistician.get("/statistics"))["information"] == 1.25
    look = trial.look(2, reason="two envelopes")
    (comparison,) = look["comparisons"]
    assert (look["final"], look["information"], comparison["outcomes"]) == (
        True,
        1.25,
        {"arm": 5, "control": 5},
    )
    assert comparison["alpha_spent"] == pytest.approx(
        body(trial.admin.get())["definition"]["monitoring"]["alpha"]
    )
    job = body(trial.statistician.post("/looks/2/rerandomizations", {"repeats": 99}), 202)["id"]
    while Worker(unit.service).run_one():
        pass
    (repeated,) = body(unit.caller("statistician").get(f"/jobs/{job}"))["result"]["comparisons"]
    assert repeated["z"] == pytest.approx(comparison["z"])
    assert "10 participants of the 8 planned" in text_of(trial.board.get("/looks/2/report", edition="closed"))
    assert "10 of 8" in text_of(signed_in(unit, "admin").get(f"/trials/{trial.id}"))
    assert "10 of 8" in text_of(signed_in(unit, "statistician").get(f"/trials/{trial.id}/state"))
    assert trial.statistician.get("/export").text.count("\n") == 11
    trial.become("locked")
    trial.assert_verifies()
    assert verify_bundle(io.BytesIO(bundle_of(trial.auditor))).valid


@pytest.mark.parametrize("name", ["cara", "functional_urn"])
def test_a_method_that_keeps_every_patient_has_room_for_more(unit, name):
    changes = designs_of(name)[-1]
    trial = unit.trial(**changes, sample_size=3)
    run_history(trial, changes, range(3))
    for number in range(3):
        trial.manual(f"M{number}", "control")
        trial.record(f"M{number}", number)
    trial.assert_verifies()


def test_a_drawn_assignment_beyond_the_sample_size_fails_verification(unit, monkeypatch):
    trial = unit.trial(sample_size=1)
    monkeypatch.setattr(enrollment, "_require_enrolling", lambda *_: None)
    trial.enroll("P1")
    trial.enroll("P2")
    assert [problem["check"] for problem in trial.verification()["problems"]] == ["order"]
