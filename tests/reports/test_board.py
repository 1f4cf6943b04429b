import re
from base64 import b64decode
from dataclasses import replace
from html import unescape
from io import BytesIO
from random import Random

import pytest
from pypdf import PdfReader

from app.reports.board import fonts, pdf, render_report
from app.reports.board.document import Chart
from app.reports.board.words import percent
from app.simulation.rerandomization import RerandomizationResult
from tests.support.reports import blocks, rows
from tests.support.stories import Story

FORMATS = ("html", "pdf")


@pytest.fixture(autouse=True)
def no_system_fonts(monkeypatch):
    monkeypatch.setattr(pdf, "installed", lambda system=True: fonts.installed(False))


def plain(text):
    return " ".join(re.sub("[\u200b\u200e]", "", text).split())


def pages(content):
    if content.startswith(b"%PDF"):
        return [plain(page.extract_text()) for page in PdfReader(BytesIO(content)).pages]
    return [plain(unescape(re.sub("<[^>]*>", " ", content.decode().partition("</head>")[2])))]


def words(source, format="html"):
    return " ".join(pages(render_report(source, format)))


def fewer_deaths_on_treatment(**changes):
    story = Story(**changes)
    story.deaths("treatment", 5, 50)
    story.deaths("control", 15, 50)
    return story.look()


@pytest.mark.parametrize(
    ("arms", "boundary"), [(["control", "treatment"], "Efficacy"), (["treatment", "control"], "Harm")]
)
def test_the_first_page_favours_the_arm_with_fewer_deaths_whichever_is_first(arms, boundary):
    source = fewer_deaths_on_treatment(arms=arms).closed()
    for format in FORMATS:
        first = pages(render_report(source, format))[0]
        assert f"{boundary} boundary crossed: the result favours treatment." in first
        assert "favours control" not in first
        assert all(
            said in first for said in ("is advice", "Not calibrated", "Adverse events are not covered")
        )
    assert rows(source, "Summary")["control"] == ["50", "35 (70%)", "15 (30%)"]


@pytest.mark.parametrize("format", FORMATS)
def test_the_open_report_is_the_same_when_arms_are_permuted(format):
    def source(seed):
        story, arms = Story(sites=["Paris", "Lyon"], strata=["sex"]), ["control", "treatment"] * 15
        Random(seed).shuffle(arms)
        for number, arm in enumerate(arms):
            covariates = {"sex": "FM"[number % 2], "age": 40 + number}
            story.enroll(
                arm, ["dead", "alive", None][number % 3], story.trial.sites[number % 5 > 1], covariates
            )
            story.wait(1)
        story.log("participant_unblinded", "P3", arm=arms[2])
        story.close(["control", "treatment"][seed], {"sex": "F"}, "advice")
        return story.look().open()

    one, other = source(0), source(1)
    assert one.head != other.head
    assert render_report(one, format) == render_report(replace(other, head=one.head), format)


def test_the_open_report_names_no_arm_outcome_design_or_decision():
    story = Story(arms=["aspirin", "heparin", "placebo"])
    story.deaths("aspirin", 0, 10)
    story.deaths("heparin", 9, 10)
    story.close("heparin", None, "it did harm")
    text = words(story.look("a worry").open()).lower()
    assert not re.search(
        r"aspirin|heparin|placebo|alive|dead|\burns?\b|boundary|closed|harm|worry|alpha", text
    )


def test_the_open_report_counts_deviations_retractions_and_delays():
    story = Story()
    enrolled = [story.enroll("control", covariates={"sex": "M", "age": age}) for age in (50, 60, 70, 80)]
    for participant, days in zip(enrolled, (3, 2, 5, 1), strict=True):
        story.wait(days)
        story.log("outcome_recorded", participant, value="alive")
    story.log("outcome_corrected", "P4", value=None, retracted=True)
    for _ in range(2):
        story.log("deviation_recorded", "P1", kind="ineligible")
    story.log("participant_unblinded", "P2", arm="control")
    source = story.look().open()
    flow = rows(source, "Participant flow")
    assert (flow["Randomized"], flow["With an outcome"], flow["Withdrawn"]) == (["4"], ["3 (75%)"], ["0"])
    assert flow["Found to be ineligible"] == flow["Unblinded in an emergency"] == ["1 (25%)"]
    assert list(rows(source, "Completeness").values()) == [
        ["3 (75%)", "5.0 days", "10.0 days", "10.0 days"],
        ["1 (25%)", "11.0 days", "11.0 days", "11.0 days"],
    ]
    baseline = rows(source, "Baseline")
    assert (baseline["Mean (standard deviation)"], baseline[">=65"]) == (["65.0 (12.9)"], ["2 (50%)"])


def test_every_page_is_marked_and_the_bytes_repeat():
    story = fewer_deaths_on_treatment(rehearsal=True)
    for source, edition in ((story.open(), "OPEN"), (story.closed(), "CLOSED")):
        for format in FORMATS:
            content = render_report(source, format)
            assert content == render_report(source, format)
            marks = (f"REHEARSAL · {edition} REPORT", "cut-off 2026-01-05 00:00 UTC", source.head)
            assert all(mark in page for page in pages(content) for mark in marks)
    assert PdfReader(BytesIO(content)).metadata.creation_date == source.at


def test_markup_in_names_stays_text():
    names = ['<script>x</script>"&', "#panic() *b* $x$ ]\\"]
    story = Story(title=" ".join(names), arms=names)
    for name, dead in zip(names, (2, 5), strict=True):
        story.deaths(name, dead, 10)
    source = story.look(names[1]).closed()
    for format in FORMATS:
        assert " ".join(names) in words(source, format)
    page = render_report(source, "html").decode()
    charts = "".join(b64decode(found).decode() for found in re.findall('base64,([^"]*)', page))
    assert "&lt;script&gt;" in charts
    assert "<script" not in page + charts


def test_a_character_without_a_font_is_spelled_out_in_text_and_charts():
    story = Story(arms=["Плацебо", "低温"])
    story.deaths("Плацебо", 3, 10)
    story.deaths("低温", 2, 10)
    source = story.look().closed()
    text = words(source, "pdf")
    assert all(said in text for said in ("Плацебо", "no font for some characters"))
    assert "[U+4F4E][U+6E29]" in text.partition("Allocation over time")[2].partition("Counts and urns")[0]
    assert "低" not in text
    assert ("低温" in words(source), "no font" in words(source)) == (True, False)


def test_a_lower_is_better_margin_and_an_arm_without_outcomes():
    plan = {"looks": [0.5, 1], "sided": 1, "margin": 2, "futility": {"beta": 0.2}}
    outcome = {"type": "continuous", "better": "lower"}
    story = Story(arms=list("abcd"), design={"method": "complete"}, outcome=outcome, monitoring=plan)
    for number in range(16):
        for arm, mean in (("a", 10), ("b", 10.1), ("c", 15)):
            story.enroll(arm, mean + number % 2)
    source = story.look().closed()
    found = rows(source, "The comparisons")
    assert [found[arm][-1] for arm in "bcd"] == [
        "Non-inferiority boundary crossed",
        "Harm boundary crossed",  # futile too, but harm is the graver finding
        "Not tested",
    ]
    (forest,) = blocks(source, "The size", Chart)
    assert forest.x.label == "← arm better | control better →"
    assert forest.panels[0].series[0].reference == [2] * 3
    text = words(source, "pdf")
    assert all(said in text for said in ("Below 0 favours the arm", "observed difference favours a"))


def test_the_closed_report_keeps_the_history():
    story = Story(monitoring={"looks": [0.4, 0.8, 1], "nominal_alpha": 0.03, "spending": "pocock"})
    story.deaths("control", 18, 20)
    story.deaths("treatment", 2, 20)
    story.look()
    for _ in range(3):
        story.log("unblinded_read", what="statistics")
        story.wait(1)
    story.deaths("control", 0, 15)
    story.deaths("treatment", 15, 15)
    story.close("control", None, "the board advised it")
    found = {"stratum": None, "arm": "treatment", "z": 1, "p": 0.31, "adjusted_p": 0.42, "reason": None}
    source = story.look("a safety letter").closed(
        RerandomizationResult(repeats=99, comparisons=[found], notes=[])
    )
    text = words(source)
    assert "No boundary is crossed at this look. 1 comparison crossed at an earlier look." in text
    assert "the statistician statistician statistics 3 2026-01-05 00:00 2026-01-07 00:00" in text
    for said in (
        "Look 2 was off schedule. The reason given: a safety letter",
        "the board advised it",
        "0.31 0.42",
    ):
        assert said in text
    assert "Not calibrated: the level that the boundaries spend, 0.03, was typed in" in text
    # Pocock-type spending: 3% × ln(1 + (e − 1) × information).
    assert [cells[4] for cells in rows(source, "Looks and alpha").values()] == ["1.57%", "2.37%"]


def test_a_large_trial_is_summarized_without_losing_a_crossing():
    sites = [f"S{number}" for number in range(200)]
    story = Story(
        sites=sites, strata=["site"], sample_size=2000, monitoring={"scope": "strata", "looks": [1]}
    )
    for site in sites[:30]:
        story.deaths("control", 19, 20, site=site)
        story.deaths("treatment", 1, 20, site=site)
    story.deaths("control", 20, 800, site=sites[-1])
    source = story.look().closed()
    crossed = {f"site {site}" for site in sites[:30]}
    assert crossed <= set(rows(source, "Summary"))
    assert crossed == {row for chart in blocks(source, "The size", Chart) for row in chart.rows} - {
        "All participants"
    }
    assert rows(story.open(), "Sites")["The other 160 sites, together"][0] == "0"


def test_rounding_never_says_none_or_all():
    assert list(map(percent, (0, 0.001, 0.5, 0.999, 1))) == ["0%", "<1%", "50%", ">99%", "100%"]


def test_the_service_makes_both_editions_from_its_log(unit):
    trial = unit.trial(sample_size=4, sites=["Paris"], monitoring={"looks": [0.5, 1]})
    for participant in "ABC":
        trial.enroll(participant, "Paris")
        trial.record(participant, "alive")
    trial.correct("C", None, "alive")
    trial.deviate("A", "ineligible")
    trial.state()
    trial.look(1)
    reports = {
        edition: " ".join(pages(trial.board.get("/looks/1/report", edition=edition, format="pdf").content))
        for edition in ("open", "closed")
    }
    assert all(
        said in reports["open"] for said in ("Found to be ineligible 1 (33%)", "With an outcome 2 (67%)")
    )
    assert "the statistician statistician state 1" in reports["closed"]


def test_a_reason_with_tabs_accents_and_emoji_can_be_printed():
    story = Story()
    story.deaths("control", 1, 2)
    text = words(story.look("one\ttwo\r\nthree 低\u0301 a\u20dd 👩\u200d⚕\ufe0f \ue000").closed(), "pdf")
    assert "The reason given: one two three [U+4F4E]" in text


def test_the_plan_spells_the_method_as_the_console_does():
    source = fewer_deaths_on_treatment(design={"method": "erade", "target": "rsihr"}).closed()
    assert rows(source, "The monitoring plan")["Randomization"] == ["ERADE"]
