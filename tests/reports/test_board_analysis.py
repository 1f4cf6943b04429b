"""The closed report shows the trial's analysis, on its own scale and the right way round."""

from math import inf

import pytest

from app.reports.board.document import Chart, Paragraph, Table
from app.reports.board.editions import document_of
from app.reports.board.findings import gist
from tests.support.console import signed_in, text_of
from tests.support.reports import blocks, rows
from tests.support.stories import Story

COMPARED = "treatment against control"


def story_of(arm, control, **changes):
    """From (deaths, patients)."""
    story = Story(design={"method": "complete"}, **changes)
    story.deaths("treatment", *arm)
    story.deaths("control", *control)
    return story


def said(source, title):
    return " ".join(f"{found.lead} {found.text}" for found in blocks(source, title, Paragraph))


def test_a_small_trial_gets_the_score_interval_and_nothing_that_it_does_not_need():
    source = story_of((6, 12), (3, 3)).look().closed()
    assert rows(source, "Summary")[COMPARED] == ["+50.0", "−15.0 to +75.3", "treatment"]
    (forest,) = blocks(source, "The size", Chart)
    (low,), (high,) = forest.panels[0].series[0].interval
    assert (round(100 * low), round(100 * high)) == (-15, 75)
    assert "Miettinen-Nurminen" in said(source, "The size")
    assert "by stratum" not in said(source, "The size")
    assert not any("Missing" in section.title for section in document_of(source).sections)


@pytest.mark.parametrize("statistic", ["analysis", "wald", "score"])
@pytest.mark.parametrize(
    ("measure", "event", "estimate", "side"),
    [
        ("difference", "success", "+20.0", "Above 0"),
        ("difference", "failure", "−20.0", "Below 0"),
        ("risk_ratio", "failure", "0.333", "Below 1"),
        ("odds_ratio", "success", "3.86", "Above 1"),  # (45 / 5) / (35 / 15)
    ],
)
def test_fewer_deaths_favour_the_arm_on_every_scale(statistic, measure, event, estimate, side):
    analysis, plan = {"measure": measure, "event": event}, {"looks": [1], "statistic": statistic}
    source = story_of((5, 50), (15, 50), analysis=analysis, monitoring=plan).look().closed()
    assert gist(source).lead == "Efficacy boundary crossed: the result favours treatment."
    assert rows(source, "Summary")[COMPARED][::2] == [estimate, "treatment"]
    assert f"{side} favours the arm" in said(source, "Summary")
    (forest,) = blocks(source, "The size", Chart)
    assert forest.x.label.startswith("← arm better" if event == "failure" else "← control better")
    assert [list(column.cells) for column in forest.annotations] == (
        [["5 of 50"], ["15 of 50"]] if event == "failure" else [["45 of 50"], ["35 of 50"]]
    )
    assert (forest.x.log, forest.x.mark) == (measure != "difference", int(side[-1]))
    if statistic == "wald":
        # 20 ± 1.96 × √((0.1 × 0.9 + 0.3 × 0.7) / 50) points, in the counted result.
        expected = ["−20.0", "−35.2 to −4.8"] if event == "failure" else ["+20.0", "+4.8 to +35.2"]
        found = rows(source, "The comparisons")
        assert found["treatment"][1:3] == [estimate, expected[1]]
        assert found["treatment, against the control"][:2] == expected  # one look needs no adjustment


def test_an_infinite_ratio_is_said_and_stays_off_the_axis():
    source = (
        story_of((4, 20), (0, 20), analysis={"measure": "risk_ratio", "event": "failure"}).look().closed()
    )
    estimate, interval, leaning = rows(source, "Summary")[COMPARED]
    assert (estimate, interval[-4:], leaning) == ("∞", "to ∞", "control")
    assert "the ratio is infinite" in said(source, "Summary")
    (forest,) = blocks(source, "The size", Chart)
    assert forest.panels[0].series[0].values == [inf]
    assert forest.x.low * forest.x.high == pytest.approx(1)
    assert all(word in forest.caption for word in ("arrow", "hollow"))
    assert "nan" not in forest.svg()


@pytest.mark.parametrize(
    ("analysis", "margin", "line"),
    [
        ({}, 0.25, -0.25),
        ({"event": "failure"}, 0.25, 0.25),
        ({"event": "failure", "measure": "risk_ratio"}, 3, 3),
    ],
)
def test_worse_but_within_the_margin_says_both(analysis, margin, line):
    plan = {"looks": [1], "sided": 1, "alpha": 0.025, "margin": margin}
    source = (
        story_of((90, 200), (60, 200), sample_size=400, analysis=analysis, monitoring=plan).look().closed()
    )
    assert gist(source).lead.endswith("treatment: it is worse than control, though within the margin.")
    assert blocks(source, "The size", Chart)[0].panels[0].series[0].reference == [line]
    drawn = {one.name: one.values for one in blocks(source, "The evidence", Chart)[0].panels[0].series}
    assert drawn["Harm boundary"] == [pytest.approx(-1.96, abs=0.001)]
    # −0.15 / √(0.375 × 0.625 × 2 / 200 × 400 / 399)
    assert drawn["Evidence without the margin (z)"] == [pytest.approx(-3.0945, abs=0.001)]


def test_a_closed_arm_keeps_its_own_controls_and_boundary():
    story = Story(
        arms=["control", "low", "high"],
        design={"method": "complete"},
        sample_size=300,
        monitoring={"looks": [0.5, 1]},
    )
    for arm, dead in (("control", 7), ("low", 9), ("high", 7)):
        story.deaths(arm, dead, 50)
    story.look().close("low", None, "futile")
    for arm in ("control", "high"):
        story.deaths(arm, 30, 75)
    source = story.look().closed()
    summary, (low, high) = rows(source, "Summary"), source.looks[-1].comparisons
    arms = [row.cells[:3] for row in blocks(source, "Summary", Table)[0].rows if len(row.cells) > 1]
    assert arms == [
        ["control", "50", "43 (86%)"],
        ["low", "50", "41 (82%)"],
        ["control", "125", "88 (70%)"],
        ["high", "125", "88 (70%)"],
    ]
    assert summary["low against control"][0] == "−4.0"
    assert low.critical_value > high.critical_value + 0.5
    text = said(source, "The comparisons")
    assert f"At this look, z crosses for efficacy at {high.critical_value:.2f}" in text
    assert (
        f"low, closed with 50% of the planned outcomes, z crosses for efficacy at {low.critical_value:.2f}"
        in text
    )
    boundary = rows(source, "Looks and alpha")["2, final"][3]
    assert boundary == f"{high.critical_value:.2f}; closed: {low.critical_value:.2f}"


def test_a_comparison_that_crosses_again_is_counted_once():
    story = Story(arms=["control", "a", "b"], sample_size=200, monitoring={"looks": [0.5, 0.6, 0.9, 1]})
    for arm, dead in (("control", 30), ("a", 2), ("b", 29)):
        story.deaths(arm, dead, 35)
    story.look().deaths("a", 0, 5)
    assert gist(story.look().closed()).text == "This comparison first crossed a boundary at look 1."
    story.deaths("b", 0, 70)
    assert gist(story.look().closed()).text == (
        "Crossed now: 2 for efficacy. Of these, 1 had already crossed at an earlier look."
    )


def test_a_caution_stands_once_on_the_first_page():
    source = story_of((20, 20), (0, 20), monitoring={"looks": [0.4, 1], "statistic": "wald"}).look().closed()
    warnings = [found.text for found in blocks(source, "Summary", Paragraph) if found.tone == "warning"]
    assert any("treatment looks harmful" in text for text in warnings)
    assert said(source, "Summary").count("looks harmful") == 1
    assert "2 cautions" in gist(source).text


def test_a_look_without_an_analysis_is_labelled_as_wald():
    story = story_of((6, 12), (3, 3), monitoring={"looks": [1], "statistic": "wald"}).look()
    for found in (*story.looks[0].comparisons, *story.looks[0].statistics.overall.comparisons):
        found.analysis = None
    source = story.closed()
    assert rows(source, "Summary")[COMPARED] == ["+50.0", "+21.7 to +78.3", "treatment"]
    assert "Method: Wald test and interval" in said(source, "Summary")


def test_the_console_sets_missing_outcomes_and_deviations_beside_the_result(unit):
    plan = {"looks": [0.45, 1], "planned_effect": 0.2}
    trial = unit.trial(strata=[], sample_size=24, design={"method": "complete"}, monitoring=plan)
    outcomes = {"treatment": ["alive"] * 4 + ["dead", None], "control": ["alive"] * 3 + ["dead"] * 3}
    for arm, values in outcomes.items():
        for number, value in enumerate(values):
            trial.manual(f"{arm}{number}", arm)
            if value:
                trial.record(f"{arm}{number}", value)
    trial.deviate("control0", "ineligible")
    trial.look(1)
    text = text_of(signed_in(unit, "board", trial.id).get(f"/trials/{trial.id}/looks/1"))
    for expected in (
        "Main result 4 of 5 3 of 6 +30.0",
        "Per protocol 4 of 5 2 of 5 +40.0",
        "Best case 5 of 6 3 of 6 +33.3",
        "Worst case 4 of 6 3 of 6 +16.7",
        "No outcome, due or lost 1 of 6 0 of 6",
        "if the planned effect is true (difference +20.0 percentage points)",
    ):
        assert expected in text
