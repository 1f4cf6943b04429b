"""Each type of outcome in the report, safety, accrual, masking, and reports without a look."""

import re
from dataclasses import replace
from datetime import datetime
from random import Random

import pytest
from scipy.stats import kruskal

from app.accounts.permissions import Actor
from app.reports.board import render_report
from app.reports.board.document import (
    Column,
    FlowDiagram,
    Paragraph,
    Row,
    Section,
    StackedBars,
    SurvivalCurves,
    Table,
)
from app.reports.board.editions import document_of
from app.reports.board.pdf import pdf_of
from app.reports.board.words import p_value
from app.reports.sources import closed_source
from tests.reports.test_board import pages, words
from tests.support.client import body, refusal
from tests.support.console import signed_in, text_of
from tests.support.reports import blocks, rows
from tests.support.stories import Story

COMPLETE = {"method": "complete"}
SURVIVAL = {"type": "time_to_event", "better": "longer", "events": 20}
BLEED = {"type": "binary", "name": "bleed", "success": "no", "failure": "yes", "safety": True}
RANKIN = {"type": "ordinal", "name": "rankin", "levels": ["0", "1", "2"], "better": "lower"}


def said(source, title="Summary"):
    return " ".join(f"{found.lead} {found.text}" for found in blocks(source, title, Paragraph))


def test_survival_has_curves_numbers_at_risk_and_medians():
    story = Story(design=COMPLETE, outcome=SURVIVAL, monitoring={"looks": [0.25, 1]})
    for time, event in ((2, True), (3, False), (4, True), (6, True), (8, False)):
        story.enroll("control", {"time": time, "event": event})
        story.enroll("treatment", {"time": time, "event": time in (2, 4)})
    source = story.look().closed()
    (chart,) = blocks(source, "The primary outcome", SurvivalCurves)
    control = chart.curves[0]
    assert control.times == [0, 2, 4, 6, 8]
    assert control.shares == pytest.approx([1, 4 / 5, 8 / 15, 4 / 15, 4 / 15])
    assert (chart.x.ticks, control.at_risk) == (list(range(9)), [5, 5, 5, 4, 3, 2, 2, 1, 1])
    summary = rows(source, "Summary")
    assert (summary["control"][:3], summary["treatment"][2]) == (["5", "3 (60%)", "6.00"], "not reached")
    assert "The look has 5 events, which is 25% of the 20 planned." in said(source)
    assert rows(source, "The boundaries still")["2, final"][0] == "20 (100%)"
    assert "At risk" in words(source, "pdf")


def test_the_boundaries_to_come_are_the_published_ones():
    story = Story(design=COMPLETE, sample_size=60, monitoring={"looks": [1 / 3, 2 / 3, 1]})
    story.deaths("control", 3, 10)
    story.deaths("treatment", 4, 10)
    # Lan and DeMets's O'Brien-Fleming type, three equal looks: 3.7103, 2.5114 and 1.9930.
    assert rows(story.look().closed(), "The boundaries still") == {
        "2": ["40 (67%)", "2.51", "0.012", "−2.51"],
        "3, final": ["60 (100%)", "1.99", "0.046", "−1.99"],
    }


@pytest.mark.parametrize(
    ("control", "treatment", "stale", "unequal"),
    [(195, 195, False, False), (50, 50, True, False), (195, 150, False, True)],
)
def test_follow_up_that_is_behind_is_a_warning(control, treatment, stale, unequal):
    story = Story(design=COMPLETE, outcome=SURVIVAL, monitoring=None)
    for at in range(8):
        story.enroll("control", {"time": control + at // 2, "event": False})
        story.enroll("treatment", {"time": treatment + at // 2, "event": False})
        story.enroll("control", {"time": 1, "event": True})
        story.log("deviation_recorded", story.enroll("treatment"), kind="withdrawn")
    story.wait(200)
    text = said(story.closed())
    assert ("It is stale" in text, "further behind on one arm" in text) == (stale, unequal)
    if unequal:
        assert p_value(kruskal([5, 4, 3, 2] * 2, [50, 49, 48, 47] * 2).pvalue) in text


def test_ordinal_bars_run_from_the_best_level():
    story = Story(design=COMPLETE, outcome=RANKIN | {"better": "higher"}, monitoring=None)
    for arm, levels in (("control", "0001"), ("treatment", "1222")):
        for level in levels:
            story.enroll(arm, level)
    source = story.closed()
    (chart,) = blocks(source, "The primary outcome", StackedBars)
    assert (chart.levels, [bar.counts for bar in chart.bars]) == (["2", "1", "0"], [[0, 1, 3], [3, 1, 0]])
    assert "odds of a level nearer to “2” divided by the control's. Above 1 favours" in said(source)


def test_a_signal_by_treatment_received_alone_reaches_the_first_page():
    story = Story(design=COMPLETE, secondary_outcomes=[BLEED])
    for arm in ("control", "treatment"):
        for at in range(30):
            participant = story.enroll(arm, "alive" if at % 2 else "dead")
            story.log("outcome_recorded", participant, outcome="bleed", value="yes" if at < 5 else "no")
    assert "No safety signal in 1 safety outcome" in said(story.look().closed())
    for at in range(1, 6):
        story.log("deviation_recorded", f"P{at}", kind="treatment_received", arm="treatment")
    first = pages(render_report(story.closed(), "pdf"))[0]
    assert (
        "is worse on treatment than on control, by treatment received (“yes” in 10 of 35 against 0 of 25"
        in first
    )
    assert "It spends no alpha" in first


def test_accrual_is_held_against_the_plan_and_projected():
    story = Story(design=COMPLETE, monitoring=None, sample_size=100, enrollment_months=12)
    story.enroll("control")
    assert "too early to project" in said(story.open(), "Accrual")
    for _ in range(20):
        story.wait(5)
        story.enroll("control")
    # 100 days of 365.25 have passed. The other 79 take 395 days more, from 15 April 2026.
    text = said(story.open(), "Accrual")
    assert "The plan was for 27 by now, so accrual is at 77% of the plan." in text
    assert "6.1 a month, enrollment would end around 2027-05-15" in text
    story.wait(100)
    assert "last 90 days, 0 a month, enrollment has no end in sight" in said(story.open())
    assert "pace" not in said(replace(story.open(), enrolling=False), "Accrual")


def test_the_flow_diagram_adds_up():
    story = Story(design=COMPLETE, monitoring=None)
    for category in ("declined", "declined", "ineligible"):
        story.log("screening_recorded", category=category)
    for outcome in ("alive", None):
        story.enroll("control", outcome)
        story.log("deviation_recorded", story.enroll("control", outcome), kind="withdrawn")
    (diagram,) = blocks(story.closed(), "Participant flow", FlowDiagram)
    assert [stage.box.title for stage in diagram.trunk] == ["Screened: 7", "Randomized: 4"]
    assert diagram.trunk[0].leaving.lines == ["Declined: 2", "Ineligible: 1"]
    assert [(box.title, *box.lines) for box in diagram.branches[0]] == [
        ("Allocated to control: 4",),
        ("No outcome reported: 2", "Withdrawn: 1", "Still awaited, or lost: 1"),
        ("In the analysis: 2", "Of whom withdrawn: 1"),
    ]


@pytest.mark.parametrize("plan", [{}, {"scope": "strata"}, {"sided": 1, "alpha": 0.025}, None])
def test_a_masked_report_is_the_same_whichever_group_is_the_control(plan):
    def masked(arms):
        story, random = (
            Story(
                arms=arms,
                design=COMPLETE,
                strata=["sex"],
                monitoring=plan if plan is None else {"looks": [0.8, 1]} | plan,
                secondary_outcomes=[
                    BLEED | {"analysis": {"measure": "risk_ratio", "event": "failure"}},
                    RANKIN,
                ],
            ),
            Random(1),
        )
        for at in range(80):
            arm = ["aspirin", "heparin"][at % 2]
            outcome = "dead" if random.random() < (0.1, 0.7)[at % 2] else "alive"
            participant = story.enroll(arm, outcome, covariates={"sex": random.choice("FM"), "age": 40 + at})
            story.log("outcome_recorded", participant, outcome="bleed", value="yes" if at % 6 == 1 else "no")
            story.log("outcome_recorded", participant, outcome="rankin", value=random.choice("012"))
        story.log("deviation_recorded", "P1", kind="treatment_received", arm="heparin")
        if plan is not None:
            story.look("heparin worries us")
        source = story.closed(mask={"aspirin": "Group A", "heparin": "Group B"})
        return document_of(replace(source, head=""))

    one, other = masked(["aspirin", "heparin"]), masked(["heparin", "aspirin"])
    assert one == other
    assert not re.search("aspirin|heparin|the control has", repr(one))
    assert "is worse on Group B than on Group A" in repr(one)
    assert ("the result favours Group A" in repr(one)) == (plan == {})


def test_a_mask_hides_no_safety_signal_between_two_later_groups():
    story = Story(arms=["c", "x", "y"], design=COMPLETE, monitoring=None, secondary_outcomes=[BLEED])
    for arm, bleeds in (("c", 1), ("x", 4), ("y", 8)):
        for at in range(20):
            story.log(
                "outcome_recorded", story.enroll(arm), outcome="bleed", value="yes" if at < bleeds else "no"
            )
    source = story.closed(mask={"x": "Group A", "y": "Group B", "c": "Group C"})
    assert not source.outcomes[1].signals
    assert "Safety signal. “bleed” differs between the control and another arm" in said(source)


def test_a_page_does_not_break_inside_a_stratum():
    cells = [[f"stratum{at}"] if not arm else [f"arm{at}x{arm}", "1"] for at in range(20) for arm in range(8)]
    table = Table([Column("Arm"), Column("Count")], list(map(Row, cells)))
    document = replace(document_of(Story().open()), sections=[Section("Strata", [table])])
    found = [re.findall(r"arm(\d+)x", page) for page in pages(pdf_of(document))]
    assert len(found) > 2
    assert sum(map(len, found)) == 140
    assert all(page.count(stratum) == 7 for page in found for stratum in page)


def test_a_simple_trial_stays_short():
    story = Story(design=COMPLETE, monitoring={"looks": [0.5, 1]})
    story.deaths("control", 9, 25)
    story.deaths("treatment", 7, 25)
    found = pages(render_report(story.look().closed(), "pdf"))
    assert len(found) <= 5
    assert ["Synopsis" in page for page in found[:2]] == [False, True]
    assert all(f"Page {number} of {len(found)}" in page for number, page in enumerate(found, 1))


def test_every_outcome_is_as_of_the_cut_off_and_matches_the_statistics(unit):
    trial = unit.trial(
        arms=["control", "treatment", "other"],
        strata=[],
        design=COMPLETE,
        sample_size=30,
        outcome=SURVIVAL,
        secondary_outcomes=[BLEED, RANKIN | {"analysis": {"strata": ["sex"]}}],
        monitoring={"looks": [0.4, 1]},
    )
    for at in range(12):
        if at == 6:
            body(trial.statistician.post("/closures", {"arm": "other", "reason": "futile"}), 201)
        trial.manual(f"P{at}", ["control", "treatment", "other"][at % (3 if at < 6 else 2)])
        body(trial.report(f"P{at}", {"time": at + 1, "event": at < 8}), 201)
        body(trial.report(f"P{at}", "yes" if at in (0, 1, 7) else "no", outcome="bleed"), 201)
        body(trial.report(f"P{at}", str(at * at % 5 % 3), outcome="rankin"), 201)
    trial.deviate("P0", "treatment_received", arm="treatment")
    then = {
        name: body(trial.board.get("/statistics", outcome=name)) for name in ("primary", "bleed", "rankin")
    }
    trial.look(1)
    body(trial.report("P1", "no", outcome="bleed", previous="yes", reason="misread"))
    body(trial.report("P11", {"time": 99, "event": True}))

    source = closed_source(unit.service, Actor(None, "a member", "board"), trial.id, 1)
    for results, expected in zip(source.outcomes, then.values(), strict=True):
        assert results.overall.model_dump(mode="json") == approximately(expected["overall"])
    assert source.outcomes[1].received.model_dump(mode="json") == approximately(
        then["bleed"]["by_treatment_received"]
    )
    last = body(trial.statistician.get("/audit", after=source.cutoff - 1, limit=1))["items"][0]
    assert source.at == datetime.fromisoformat(last["at"]) < source.taken
    for role, page in (("board", "looks/1"), ("statistician", "state")):
        text = text_of(signed_in(unit, role, trial.id).get(f"/trials/{trial.id}/{page}"))
        assert all(part in text for part in ("Kaplan-Meier", "By treatment received", "Secondary outcomes"))
    assert "Group C" in trial.board.get("/looks/1/report", edition="closed", masked=True).text


def approximately(value):
    if isinstance(value, dict):
        return {name: approximately(part) for name, part in value.items()}
    if isinstance(value, list):
        return list(map(approximately, value))
    return pytest.approx(value) if isinstance(value, float) else value


def test_a_trial_without_a_plan_has_reports_and_a_key(unit):
    trial = unit.trial(arms=["aspirin", "heparin"], strata=[], design=COMPLETE)
    assert "Nobody has been randomized" in trial.board.get("/report", edition="closed").text
    for at in range(3):
        trial.manual(f"P{at}", "heparin")
        trial.record(f"P{at}", "alive")
    assert not re.search("aspirin|heparin|alive", trial.admin.get("/report").text)
    assert "edition=closed" in refusal(trial.board.get("/report", masked=True), 422)
    masked = trial.board.get("/report", edition="closed", masked=True)
    assert masked.headers["content-disposition"].endswith('report-closed-masked.html"')
    key = {found["arm"]: found["group"] for found in body(trial.statistician.get("/report/key"))["groups"]}
    assert f"{key['heparin']} 3 3 (100%) 0" in pages(masked.content)[0]
    reads = body(trial.statistician.get("/audit", type="unblinded_read"))["items"]
    assert [event["data"]["what"] for event in reads[:3]] == [
        "closed report without a look",
        "masked report without a look",
        "key to the masked reports",
    ]
    console = signed_in(unit, "statistician", trial.id)
    assert (
        "report?edition=closed&amp;format=pdf&amp;masked=true"
        in console.get(f"/trials/{trial.id}/looks").text
    )
    assert f"{key['heparin']} heparin" in text_of(console.get(f"/trials/{trial.id}/report/key"))
