"""What the admin, the statistician, the board and a site are told without asking."""

import pytest

from app.reports.board.document import Paragraph
from tests.reports.test_board import blocks, rows, words
from tests.support.client import body
from tests.support.console import signed_in, text_of
from tests.support.stories import Story

PLAN = {"looks": [0.5, 1]}


def first_pages(unit, role, trial):
    visitor = signed_in(unit, role, trial.id)
    return [text_of(visitor.get(path)) for path in ("/", "/trials")]


def test_emergency_unblindings_are_on_the_first_pages_and_in_the_reports_summary(unit):
    trial = unit.trial(
        arms=["placebex", "verumab"], blinding="double", sites=["paris"], sample_size=2, monitoring=PLAN
    )
    trial.enroll("P1", "paris")
    trial.record("P1", "alive")
    assert trial.admin.everything("/notices") == []
    for _ in range(20):
        body(trial.site.post("/unblindings", {"participant": "P1", "reason": "it smells of verumab"}), 201)
    for role in ("admin", "statistician"):
        for page in first_pages(unit, role, trial):
            assert "20 emergency unblindings. Participants unblinded: 1 of 1." in page
            assert "By site: paris (20). By whom: the site (20)." in page
    assert not any("verumab" in page or "placebex" in page for page in first_pages(unit, "admin", trial))
    assert trial.events(type="participant_unblinded")[0]["data"]["issued_by"]["name"] == "command line"
    trial.look(1)
    report = text_of(trial.board.get("/looks/1/report", edition="closed"))
    assert (
        "20 emergency unblindings, of 1 participant: 20 at paris." in report.partition("Participant flow")[0]
    )
    assert "the site site emergency unblinding 20" in report
    assert "no read of arms" not in report


@pytest.mark.parametrize("monitoring", [PLAN, None])
def test_an_early_lock_is_explained_to_the_admin_and_told_to_the_statistician(unit, issue, monitoring):
    trial = unit.trial(blinding="double", monitoring=monitoring)
    trial.enroll("P1")
    trial.become("closed")
    page = text_of(signed_in(unit, "admin").get(f"/trials/{trial.id}/status", status="locked"))
    assert all(said in page for said in ("reveals each participant's arm", "No final look was taken"))
    trial.become("locked")
    (read,) = issue(trial.admin, "my own", "auditor", trial).everything(
        "/audit", type="participant_randomized"
    )
    assert read["sealed"]["arm"]
    for page in first_pages(unit, "statistician", trial):
        assert "no final look was taken. It was locked by the admin on" in page
        assert "in roles that an admin can give: my own, auditor (1)." in page
    assert trial.events(type="unblinded_read")[0]["data"]["issued_by"]["name"] == "the admin"


def test_a_lock_after_the_final_look_raises_no_notice(unit):
    trial = unit.trial(sample_size=2, monitoring=PLAN)
    for participant in ("P1", "P2"):
        trial.enroll(participant)
        trial.record(participant, "alive")
    trial.look(1, reason="all are in")
    trial.become("closed")
    assert "No final look" not in text_of(
        signed_in(unit, "admin").get(f"/trials/{trial.id}/status", status="locked")
    )
    trial.become("locked")
    assert trial.statistician.everything("/notices") == []


@pytest.mark.parametrize("kind", ["withdrawn", "ineligible", "duplicate", "locked"])
def test_a_slip_is_not_sent_to_the_pharmacy_when_nothing_should_be_dispensed(unit, kind):
    trial, nurse = unit.trial(blinding="double"), signed_in(unit, "site", site="*")
    trial.enroll("P1")
    assert "Give this code" in text_of(nurse.get(f"/trials/{trial.id}/assignment", id="P1"))
    trial.become("closed", "locked") if kind == "locked" else body(trial.deviate("P1", kind), 201)
    slip = text_of(nurse.get(f"/trials/{trial.id}/assignment", id="P1"))
    assert ("Give this code" in slip, "Not for dispensing" in slip) == (False, kind != "locked")


def test_the_closed_report_counts_by_site_what_was_taken_back_soon_after_an_enrollment():
    story = Story(sites=["paris", "lyon", "oslo"])

    def enroll(site, outcome=None):
        participant = story.enroll("control", site=site)
        if outcome:
            story.log("outcome_recorded", participant, site=site, value=outcome)
        return participant

    def retract(participant, site):
        story.log("outcome_corrected", participant, site=site, value=None, retracted=True)

    enroll("oslo", "alive")
    false, late = enroll("paris", "dead"), enroll("paris", "dead")
    unwanted = enroll("paris")
    retract(false, "paris")
    for _ in range(2):
        story.log("deviation_recorded", unwanted, site="paris", kind="ineligible")
    slip = enroll("lyon", "dead")
    retract(slip, "lyon")  # nobody was enrolled while it was on record
    story.log("deviation_recorded", slip, site="lyon", kind="withdrawn")
    story.wait(8)
    retract(late, "paris")
    story.log("deviation_recorded", slip, site="lyon", kind="ineligible")
    source = story.look().closed()
    assert rows(source, "Changes soon") == {"paris": list("321110"), "lyon": list("110101")}
    summary = " ".join(block.text for block in blocks(source, "Summary", Paragraph))
    assert "sites changed 1 outcome and declared 1 participant ineligible" in summary


@pytest.mark.parametrize(("extended_first", "soon"), [(True, "1"), (False, "0")])
def test_a_longer_follow_up_is_on_record_only_from_its_own_event(extended_first, soon):
    story = Story(
        secondary_outcomes=[{"name": "death", "type": "time_to_event", "unit": "days", "better": "longer"}]
    )
    followed = story.enroll("control", "alive")

    def log(type, days, **more):
        story.log(type, followed, outcome="death", value={"time": days, "event": False}, **more)

    log("outcome_recorded", 5)
    if extended_first:
        log("follow_up_extended", 90)
    story.enroll("control", "alive")
    if not extended_first:
        log("follow_up_extended", 90)
    log("outcome_corrected", 9, retracted=False)
    assert rows(story.look().closed(), "Changes soon") == {
        "All participants": ["2", "1", soon, "0", "0", "0"]
    }


def test_many_readers_crowd_nobody_out_of_the_closed_report():
    story = Story(blinding="double")
    story.deaths("control", 1, 2)
    for number in range(40):
        story.log("unblinded_read", what="export")
        story.events[-1].actor["on_behalf_of"] = f"reader-{number}-"
        story.wait(1)
    text = words(story.look().closed())
    assert all(f"reader-{number}-" in text for number in range(40))
