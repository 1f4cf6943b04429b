"""The console asks before it records a number that looks like a missing-data code."""

import pytest

from tests.support.console import signed_in, text_of
from tests.web.test_clinical import at, hidden, stored


@pytest.fixture(scope="module")
def site(unit):
    return signed_in(unit, "site", site="*")


@pytest.mark.parametrize(("answer", "outcome"), [({"codes": "-99"}, None), ({"confirm": "true"}, -99)])
def test_an_upload_asks_about_a_likely_code(unit, site, answer, outcome):
    trial = unit.trial(outcome={"type": "continuous", "better": "lower"}, design={"method": "complete"})
    trial.enroll("p1"), trial.enroll("p2"), trial.enroll("p3")
    file = {"file": ("a.csv", b"participant,outcome\np1,-99\np2,412\np3,UNK")}
    asked = site.post(at(trial, "upload"), files=file, missing="UNK")
    assert "Is -99 a real result?" in text_of(asked)
    preview = site.post(at(trial, "upload/again"), hidden(asked, "again") | answer)
    assert "confirm=" not in preview.text  # the answer does not pass to the next file
    assert "The file is recorded" in text_of(site.post(at(trial, "upload/record"), hidden(preview, "record")))
    assert stored(trial)["outcome"] == outcome


def test_a_typed_code_needs_a_tick(unit, site):
    trial = unit.trial(outcome={"type": "continuous", "better": "lower"}, design={"method": "complete"})
    trial.enroll("p1")
    page = at(trial, "participant", id="p1")
    assert "This is a real result" in text_of(site.post(page, value="-99"))
    assert stored(trial)["outcome"] is None
    site.post(page, value="-99", confirm="true")
    assert stored(trial)["outcome"] == -99
