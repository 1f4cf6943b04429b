import re
from base64 import b64decode, b64encode
from hashlib import sha256
from xml.etree import ElementTree

import pytest

from app.common.errors import InvalidInput
from app.protocol.trial import Trial
from app.reports.simulation import simulation_report
from app.reports.simulation.pictures import centiles
from app.reports.simulation.tables import Cell, cell
from app.simulation.results import Histogram, MonteCarlo
from app.simulation.run import simulate
from app.simulation.scenario import Scenario

ARMS = ["<script>alert(1)</script>", "標準 $\\x$"]


def trial(**changes):
    spec = {"id": "t", "title": "<b>A & B", "arms": ARMS, "outcome": {"type": "binary"}, "sample_size": 30}
    return Trial.parse(spec | {"design": {"method": "complete"}} | changes)


def report(*trials, **settings):
    scenario = Scenario.parse({"replications": 20, "response": dict.fromkeys(ARMS, 0.5)} | settings)
    return simulation_report([(one, simulate(one, scenario)) for one in trials], scenario)


def chart_texts(page):
    charts = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)" alt="[^"]+"', page)
    return [
        {text.text for text in ElementTree.fromstring(b64decode(c)).findall(".//{*}text")} for c in charts
    ]


def test_a_comparison_is_self_contained_and_keeps_names_as_text():
    page = report(trial(), trial(design={"method": "drop_the_loser"}))
    assert not re.search(r'<script|<b>|<link|href=|url\(|style=|src="(?!data:)', page)
    assert "<title>Simulation report: &lt;b&gt;A &amp; B</title>" in page
    assert {*ARMS, "1. t (complete)", "2. t (drop_the_loser)", "limit in theory"} <= chart_texts(page)[0]
    style = re.search("<style>(.*)</style>", page, re.DOTALL)[1]
    assert f"style-src 'sha256-{b64encode(sha256(style.encode()).digest()).decode()}'" in page


def test_two_thousand_strata_give_a_small_page_that_says_what_it_left_out():
    page = report(trial(sites=[f"s{number}" for number in range(2000)], strata=["site"]))
    assert "24 of the 2,000 strata are shown" in page
    assert {"site s0", "site s1999"} <= chart_texts(page)[1]
    assert len(page) < 300_000


def test_one_patient_with_no_outcome_still_gives_a_report():
    page = report(
        trial(sample_size=1, outcome={"type": "continuous", "better": "lower"}), replications=1, missing=1
    )
    assert "1 simulated trial of 1 patient," in page
    assert not re.search(r"\b(nan|None|inf)\b", re.sub('src="[^"]+"', "", page))


def test_designs_that_met_other_patients_are_refused():
    with pytest.raises(InvalidInput, match="sample_size: must be the same"):
        report(trial(), trial(sample_size=31))


def test_a_figure_is_rounded_at_the_first_digit_of_its_error():
    figure = MonteCarlo(mean=0.61234, sd=0.04321, se=0.00043)
    assert cell(figure, 0.6, percent=True) == Cell("61.23%", "0.04", "4.32", "60.00%")
    assert cell(MonteCarlo(mean=-0.0001, sd=0.2, se=0.002)).estimate == "0.000 ± 0.002"


def test_centiles_count_the_trials_outside_the_bins():
    histogram = Histogram(edges=[0, 2, 4, 6], counts=[20, 40, 29], below=10, above=1)
    assert centiles(histogram) == [None, 1, 3, 5, 5]
