import subprocess
import sys
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import pytest

from app.reports.charts import Panel, Scale, Series, dot_chart, image, line_chart
from app.reports.charts.style import series_style, width_of, wrapped, wrapped_apart
from tests.support.processes import ROOT

NAMES = ["$5 or $\\frac{10", "<script>&amp;", "標準治療", "علاج جديد", "_hidden", "उपचार"]
pytestmark = pytest.mark.filterwarnings("error")


def lines(names=NAMES):
    series = [Series(name, [0.1, None, 0.5], ([0, 0, 0], [1, 1, 1]), reference=[0.4] * 3) for name in names]
    return line_chart([1, 2, 3], [Panel("", series)], Scale("Patients"), Scale("Share", True), "limit")


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).findall(".//{*}text")]


def test_names_stay_text_in_any_script():
    assert {*NAMES, "limit", "Patients", "100%"} <= set(texts(lines()))
    dots = dot_chart(NAMES, [Panel("a\x0b$b$", [Series("", [None] * 6)])], Scale())
    assert {*NAMES, "a $b$"} <= set(texts(dots))


def test_threads_draw_the_same_bytes_and_change_no_setting():
    before = matplotlib.rcParams.copy()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lines, [NAMES] * 4)) == {lines()}
    assert matplotlib.rcParams.copy() == before


def test_importing_the_reports_loads_no_matplotlib():
    code = "import sys, app.reports.html; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_twenty_series_differ_without_colour():
    assert len({(style.marker, style.filled) for style in map(series_style, range(20))}) == 20


@pytest.mark.parametrize("name", ["word " * 20, "W" * 100, "治" * 100])
def test_long_names_fit_and_stay_distinct(name):
    assert [width_of(line) <= 80 for line in wrapped(name, 80)] == [True, True]
    first, second = wrapped_apart([f"{name}a{name}", f"{name}b{name}"], 80)
    assert first != second


def test_an_image_holds_the_chart_and_escapes_its_description():
    tag = ElementTree.fromstring(str(image("<svg>é</svg>", '"><b>')) + "</img>")
    assert tag.get("alt") == '"><b>'
    assert b64decode(tag.get("src").removeprefix("data:image/svg+xml;base64,")).decode() == "<svg>é</svg>"
