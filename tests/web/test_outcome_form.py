"""The definition's form and page, with every type of outcome."""

import json

import pytest

from app.outcomes.registry import OUTCOME_TYPES
from app.protocol.trial import Trial
from app.web.defining import fields
from app.web.defining.form import DefinitionForm
from tests.support.client import body, definition
from tests.support.console import signed_in, text_of

EVERY = [{"type": name, **example} for name, kind in OUTCOME_TYPES.items() for example in kind.examples]
BLEED = {
    "name": "bleed",
    "label": "Major bleeding",
    "type": "binary",
    "safety": True,
    "due_after_days": 7,
    "analysis": {"measure": "risk_ratio", "event": "failure", "strata": ["sex"], "adjust": []},
}
SECONDARY = [BLEED, *({"name": f"other {at}", **EVERY[at % len(EVERY)]} for at in range(19))]


def changes(outcome):
    return {
        "outcome": {"name": "main", "label": "The main result", "due_after_days": 28, **outcome},
        "secondary_outcomes": SECONDARY,
        "design": {"method": "interacting_urns", "adapts_on": "bleed"},
    }


@pytest.mark.parametrize("outcome", EVERY)
def test_the_form_gives_back_the_definition(outcome):
    trial = Trial.parse(definition(**changes(outcome)))
    assert Trial.parse(DefinitionForm.of(trial).document()).document() == trial.document()


def test_a_key_that_has_no_field_is_carried_along(monkeypatch):
    monkeypatch.setattr(fields, "BASICS", [one for one in fields.BASICS if one.name != "blinding"])
    form = DefinitionForm.of(Trial.parse(definition(blinding="double")))
    assert [json.loads(text)["blinding"] for text in form.kept.values()] == ["double"]
    assert form.document()["blinding"] == "double"


def test_an_admin_edits_a_draft_with_many_outcomes(unit):
    trial, admin = unit.draft(**changes(EVERY[-1])), signed_in(unit, "admin")
    before, page = body(trial.admin.get())["definition"], f"/trials/{trial.id}/edit"
    typed = DefinitionForm.of(Trial.load(before)).typed
    shown = admin.get(page).text
    assert [name for name in typed if shown.count(f' name="{name}"') != 1] == []
    assert "Add a secondary outcome" not in shown
    refused = admin.post(page, typed | {"outcome.better-time_to_event": ""}, do="save")
    assert 'data-field="outcome.better-time_to_event"' in refused.text
    assert "The draft is saved" in text_of(admin.post(page, typed | {"title": "New"}, do="save"))
    assert body(trial.admin.get())["definition"] == before | {"title": "New"}
    text = text_of(admin.get(f"/trials/{trial.id}/definition"))
    assert "Major bleeding Safety Steers the allocation" in text
    assert "On day 7 after randomization Measure Risk ratio" in text


def test_the_form_of_a_simple_trial_stays_simple(unit):
    shown = signed_in(unit, "admin").get(f"/trials/{unit.draft().id}/edit").text
    assert not [name for name in ("design.adapts_on", "outcome.name", "outcome.safety") if name in shown]
