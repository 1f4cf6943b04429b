import re

import pytest

from app.definition.documents import read_yaml
from app.protocol.trial import Trial
from scripts import method_reference
from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
