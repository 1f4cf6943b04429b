"""What is due, and a nurse's way through each type of outcome."""

from datetime import timedelta
from typing import get_args

import pytest

from app.common.times import now
from app.protocol.trial import Trial
from app.store.due import OutcomeSchedule, OutcomeStatus, overdue
from tests.support.client import body, refusal
from tests.support.console import signed_in, text_of
from tests.web.test_clinical import at, hidden, stored

SURVIVAL = {"type": "time_to_event", "better": "longer", "label": "Death", "due_after_days": 90}
RANKIN = {
    "name": "rankin",
    "label": "Rankin score",
    "type": "ordinal",
    "levels": list("0123"),
    "better": "lower",
    "due_after_days": 30,
}
BLEED = {"name": "bleed", "type": "binary", "success": "no", "failure": "yes", "safety": True}


def ago(days):
    return now() - timedelta(days=days)


def trial_of(unit, days, **changes):
    """Each participant was randomized so many days ago."""
    definition = {
        "outcome": SURVIVAL,
        "secondary_outcomes": [RANKIN, BLEED],
        "design": {"method": "complete"},
    }
    trial = unit.rehearsal_since(ago(400).isoformat(), **definition | changes)
    for participant, since in days.items():
        trial.manual(participant, "control", assigned_at=ago(since).isoformat())
    return trial


def follow_up(time, event=False):
    return {"time": time, "event": event}


@pytest.fixture(scope="module")
def site(unit):
    return signed_in(unit, "site", site="*")


@pytest.fixture(scope="module")
def mixed(unit):
    days = {"new": 29.9, "due": 96.9, "late": 97.1, "short": 200, "full": 200, "died": 40, "left": 200}
    trial = trial_of(unit, days)
    for participant, value in [
        ("short", follow_up(89)),
        ("full", follow_up(90)),
        ("died", follow_up(3, True)),
    ]:
        trial.record(participant, value)
    for participant in ("full", "died", "short"):
        body(trial.report(participant, "1", outcome="rankin"), 201)
    body(trial.report("short", None, outcome="rankin", previous="1", reason="another patient's"))
    body(trial.deviate("left", "withdrawn"), 201)
    return trial


EXPECTED = {
    "new": ["not_yet_due", "not_yet_due", "due"],
    "due": ["due", "overdue", "due"],
    "late": ["overdue", "overdue", "due"],
    "short": ["overdue", "overdue", "due"],
    "full": ["recorded", "recorded", "due"],
    "died": ["recorded", "recorded", "due"],
    "left": ["not_expected"] * 3,
}


def ids(trial, **query):
    return [one["id"] for one in trial.site.everything("/participants", **query)]


def test_each_outcome_has_a_status_and_the_filters_agree_with_it(mixed):
    everyone = mixed.site.everything("/participants")
    assert {
        one["id"]: [own["status"] for own in one["outcome_status"].values()] for one in everyone
    } == EXPECTED
    for position, name in enumerate(["primary", "rankin", "bleed"]):
        for status in get_args(OutcomeStatus):
            expected = [one for one, statuses in EXPECTED.items() if statuses[position] == status]
            assert ids(mixed, outcome=name, outcome_status=status) == expected
    assert ids(mixed, outcome_status="overdue") == ["due", "late", "short"]
    assert ids(mixed, awaiting_outcome=True) == ["new", "due", "late", "left"]
    assert "rankin" in refusal(mixed.site.get("/participants", outcome="rank", outcome_status="due"), 422)
    refusal(mixed.pharmacy.get("/participants", outcome_status="recorded"), 403)


def test_reminders_can_ask_for_what_became_overdue_lately(unit, mixed):
    schedule = OutcomeSchedule(Trial.load(body(mixed.admin.get())["definition"]), now())
    with unit.service.database.transaction() as connection:
        found = [(one.participant, one.outcome.key) for one in overdue(connection, schedule)]
        lately = [one.participant for one in overdue(connection, schedule, since=ago(1))]
        assert not list(overdue(connection, OutcomeSchedule(schedule.trial, now(), locked=True)))
    assert found == [("short", "primary"), ("late", "primary")] + [
        (one, "rankin") for one in ("short", "late", "due")
    ]
    assert lately == ["late"]


def test_the_first_page_the_list_and_the_overview_count_alike(unit, site, mixed):
    assert "7 due, 5 overdue" in text_of(site.get(at(mixed, "randomize"))).replace(" ,", ",")
    listed = text_of(site.get(at(mixed, "due", outcome_status="overdue", outcome="rankin")))
    assert listed.count("Record Rankin score of") == 3
    assert "Record Death" not in listed
    overview = text_of(signed_in(unit, "admin").get(at(mixed, "overview")))
    assert "Outcomes due 7 Outcomes overdue 5" in overview
    assert "Death Primary Day 90 3 1 2 Rankin score Day 30 2 0 3" in overview


def test_a_nurse_gives_lengthens_corrects_and_retracts_a_follow_up_by_date(unit, site):
    trial = trial_of(unit, {"p1": 100})
    page = at(trial, "participant", id="p1")

    def send(name, days_ago, event="no", **more):
        return site.post(page, {f"{name}.date": f"{ago(days_ago):%Y-%m-%d}", f"{name}.event": event, **more})

    assert f"no event by 40 days ({ago(60).day} {ago(60):%b %Y})" in text_of(send("value", 60))
    before = trial.stored()[:2]
    for fields, message in [
        ({"value.date": f"{ago(101):%Y-%m-%d}"}, "is before the randomization"),
        ({"value.date": f"{ago(-2):%Y-%m-%d}"}, "is in the future"),
        ({"value.date": "03/04/2026"}, "is not a date"),
        ({"value.date": "2026-02-30"}, "is not a date"),
        ({"value.date": f"{ago(61):%Y-%m-%d}"}, "does not lengthen what is on record"),
        ({"value.date": f"{ago(1):%Y-%m-%d}", "value.time": "99"}, "give either the date or"),
        ({}, "is required"),
        ({"value.time": "-3"}, "-3 is not allowed"),
        ({"value.time": "999"}, "looks like a missing-data code"),
    ]:
        reply = site.post(page, {"value.event": "no", **fields})
        assert (reply.status_code, message in text_of(reply)) == (422, True), message
    assert trial.stored()[1] == before[1]
    shown = send("value", 1, "yes")
    assert stored(trial)["outcome"] == follow_up(99, True)
    assert "Update the follow-up" not in shown.text
    send("right", 30, **hidden(shown, "participant"), reason="the wrong patient")
    assert stored(trial)["outcome"] == follow_up(70)
    assert "was corrected earlier" in text_of(send("value", 1, "yes"))
    form = site.get(at(trial, "retraction", id="p1"))
    site.post(at(trial, "retraction", id="p1"), hidden(form, "retraction"), reason="never seen")
    assert stored(trial)["outcome"] is None
    trial.assert_verifies()


@pytest.mark.parametrize(("unit_of_time", "form", "time"), [("weeks", "%F", 2), ("hours", "%FT%R", 336)])
def test_a_date_becomes_a_time_in_the_outcomes_unit(unit, site, unit_of_time, form, time):
    trial = trial_of(unit, {"p1": 20}, outcome=SURVIVAL | {"unit": unit_of_time})
    site.post(at(trial, "participant", id="p1"), {"value.date": ago(6).strftime(form), "value.event": "yes"})
    assert stored(trial)["outcome"] == follow_up(pytest.approx(time, abs=0.02), True)


def test_a_secondary_outcome_is_recorded_corrected_and_retracted_on_its_own(unit, site):
    trial = trial_of(unit, {"p1": 35})
    page, retraction = (at(trial, name, id="p1", outcome="rankin") for name in ("participant", "retraction"))
    assert site.post(page, value="7").status_code == 422
    assert site.post(at(trial, "participant", id="p1", outcome="rank"), value="2").status_code == 422
    shown = site.post(page, value="2")
    assert "The outcome “Rankin score” of p1 is recorded." in text_of(shown)
    site.post(page, hidden(shown, "participant"), value="3", reason="misread")
    assert (stored(trial)["outcome"], stored(trial)["secondary_outcomes"]) == (
        None,
        {"rankin": "3", "bleed": None},
    )
    shown = site.post(retraction, hidden(site.get(retraction), "retraction"), reason="not examined")
    assert "The earlier outcome was retracted." in text_of(shown)
