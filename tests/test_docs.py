import re
from textwrap import dedent
from unittest.mock import patch

import numpy as np
import pytest

from app.accounts.permissions import Action, Actor
from app.audit import events
from app.common.documents import read_yaml
from app.methods.allocator import Allocator
from app.methods.restricted import complete
from app.outcomes import continuous
from app.protocol.trial import Trial
from app.simulation.streams import Part, Purpose, Stream
from app.spec.patients import Patients
from scripts import method_reference
from tests.methods.support import trial_of
from tests.support.console import signed_in, text_of
from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_method_reference_is_current():
    assert method_reference.PAGE.read_text(encoding="utf-8") == method_reference.page(), "run: make docs"


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_is_a_valid_trial(path):
    assert Trial.parse(read_yaml(path.read_bytes())).title


def test_every_trial_in_the_docs_is_valid():
    blocks = [
        block for page in PAGES for block in re.findall(r"```yaml\n(id: .*?)```", page.read_text(), re.DOTALL)
    ]
    assert [Trial.parse(read_yaml(block.encode())) for block in blocks]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    """Each link and image within the project, as its file and its anchor."""
    for target in re.findall(r'(?:\]\(|<img src=")(?!https?:)([^)"]+)', prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """The anchors that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_every_page_is_in_the_index():
    index = ROOT / "docs/README.md"
    assert set(PAGES) - {path for path, _ in links(index)} == {index, ROOT / "README.md"}


def test_every_page_that_the_code_names_exists():
    sources = [path for folder in ("app", "benchmarks", "scripts") for path in (ROOT / folder).rglob("*.py")]
    named = {name for source in sources for name in re.findall(r"docs/[\w/-]+\.md", source.read_text())}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_route_that_the_docs_name_exists(unit):
    def route(method, path):
        return method.upper(), re.sub(r"{\w+}", "{}", path.replace("…", "/v1/trials/{trial}"))

    paths = unit.client.get("/openapi.json").json()["paths"]
    served = {route(method, path) for path in paths for method in paths[path]}
    named = {
        route(*found)
        for page in PAGES
        for found in re.findall(r"`(GET|POST|PUT|DELETE) ([/…][^`?]*)", prose(page))
    }
    assert named
    assert named - served == set()


def code_under(heading):
    section = (
        (ROOT / "docs/explanation/architecture.md").read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    )
    return re.findall(r"```python\n(.*?)```", section, re.DOTALL)


def test_the_event_in_the_architecture_page_runs(unit):
    declaration, recording = map(dedent, code_under("Adding an event"))
    trial, names = unit.trial(), dict(vars(events))
    trial.enroll("P1")
    with patch.dict(events.EVENT_TYPES):
        exec(declaration, names)
        with unit.service.changing(Actor(None, "a nurse", "site"), Action.RECORD, trial.id) as change:
            exec(recording, names | {"change": change, "row": change.participant("P1")})
        trial.assert_verifies()
        event = trial.auditor.everything("/audit")[-1]
        assert (event["data"], event["sealed"]) == ({"site": None, "form": "2.0"}, None)
        page = signed_in(unit, "auditor").get(f"/trials/{trial.id}/audit")
        assert "P1 signed the consent form 2.0." in text_of(page)


def run_example(heading, module):
    (code,) = code_under(heading)
    names = dict(vars(module))
    exec(dedent(code), names)
    return names


def test_the_outcome_type_in_the_architecture_page_runs():
    outcome = run_example("Adding a type of outcome", continuous)["CountOutcome"](type="count")
    random = Stream(1, Part(0, 1, 0, 1), Purpose.RESPONSES)
    assert outcome.number(outcome.read("value", 3)) == 3
    assert outcome.draw(random, 4000, np.full((1, 1, 1), 2.0), None).mean() == pytest.approx(2, abs=0.1)


def test_the_method_in_the_architecture_page_runs():
    names = run_example("Adding a method", complete)
    trial = trial_of({"method": "complete"})
    allocator, patient = (
        Allocator.start(names["Laggard"](method="laggard").bind(trial)),
        Patients.one(trial, {}, None),
    )
    allocator.assign(patient, np.array([0]))
    assert allocator.probabilities(patient)[:, 0] == pytest.approx([1 / 3, 2 / 3])


def test_every_test_that_the_docs_name_exists():
    named = {
        name for page in PAGES for name in re.findall(r"`(tests/[\w/.]+)(?:::(\w+))?`", page.read_text())
    }
    assert named
    for path, test in named:
        assert (ROOT / path).exists(), path
        assert not test or f"def {test}(" in (ROOT / path).read_text(), test
