import re
from textwrap import dedent

import numpy as np
import pytest

from app.common.documents import read_yaml
from app.methods.allocator import Allocator
from app.methods.restricted import complete
from app.protocol.trial import Trial
from app.spec.patients import Patients
from scripts import method_reference
from tests.methods.support import trial_of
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_method_in_the_architecture_page_runs():
    (code,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/explanation/architecture.md").read_text(), re.DOTALL
    )
    names = dict(vars(complete))
    exec(dedent(code), names)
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
