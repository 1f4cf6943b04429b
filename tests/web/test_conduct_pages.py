"""A safe enrollment, local times, and the trial manager's and the statistician's pages."""

import re
from datetime import UTC, datetime
from html import unescape
from unittest.mock import patch

from app.common.times import when, zone_named
from app.protocol.trial import Trial
from app.web.defining.form import DefinitionForm
from tests.support.client import body, definition
from tests.support.console import Visitor, signed_in, text_of

GUIDED = {
    "sites": ["london", "sydney"],
    "timezone": "Europe/London",
    "site_settings": {"sydney": {"timezone": "Australia/Sydney"}},
    "screening_reasons": ["too far"],
    "eligibility": [
        {"name": "consent", "question": "Has consent been given?"},
        {"name": "pregnant", "question": "Is the patient pregnant?", "must_be": False},
    ],
    "covariates": [
        {"name": "sex", "levels": ["F", "M"]},
        {
            "name": "age",
            "label": "Age",
            "unit": "years",
            "help": "At the last birthday",
            "min": 18,
            "max": 110,
        },
    ],
}
TYPED = {
    "covariates.sex": "F",
    "covariates.age": "50",
    "eligibility.consent": "yes",
    "eligibility.pregnant": "no",
}
SUMMER = "2025-07-01T20:30:00Z"  # 21:30 in London, and 06:30 on the next day in Sydney


def hidden(page):
    found = re.findall(r'<input type="hidden" name="([^"]+)" value="([^"]*)"', page.text)
    return {name: unescape(value) for name, value in found}


def at(unit, moment):
    return patch.object(unit.service, "rehearsal_clock", lambda: datetime.fromisoformat(moment))


def test_a_nurse_is_stopped_warned_and_named_in_her_own_time(unit):
    trial = unit.rehearsal_since("2025-01-01T00:00:00Z", **GUIDED)
    nurse, form = Visitor(unit), f"/trials/{trial.id}/randomize"
    nurse.post("/sign-in", token=unit.token("site", trial.id, "sydney"), person="the night nurse")
    assert "Age (years) At the last birthday. A number from 18" in text_of(nurse.get(form))

    refused = nurse.post(form, TYPED | {"id": "H-1", "eligibility.pregnant": "yes"})
    assert refused.status_code == 422
    assert "not eligible. Nobody was randomized. Is the patient pregnant? You answered yes" in text_of(
        refused
    )
    assert "screening?reason=pregnant" in refused.text
    unanswered = nurse.post(form, TYPED | {"id": "H-1", "eligibility.consent": ""})
    assert "Has consent been given? : needs an answer" in text_of(unanswered)

    with at(unit, SUMMER):
        slip = text_of(nurse.post(str(nurse.post(form, TYPED, id="H-1").url)))
    assert "Randomized 2 Jul 2025, 06:30 AEST" in slip
    assert "Randomized by the night nurse" in slip
    assert "Age 50 years" in slip
    assert "Times are in Australia/Sydney" in slip
    review = text_of(nurse.post(form, TYPED, id="H 1"))
    assert "differs only in punctuation or spaces from 'H-1'" in review
    assert "Is the patient pregnant? No" in review

    assert "1 Jul 2025, 21:30 BST" in text_of(signed_in(unit, "admin").get(f"/trials/{trial.id}/roster"))
    log = text_of(signed_in(unit, "auditor").get(f"/trials/{trial.id}/audit"))
    assert ("21:30 BST" in log, "UTC" in log) == (True, False)
    assert body(trial.site.get("/participants/H-1"))["randomized_at"] == SUMMER


def test_a_manual_assignments_time_is_typed_by_the_sites_clock(unit):
    trial = unit.rehearsal_since("2025-01-01T00:00:00Z", **GUIDED)
    statistician, form = signed_in(unit, "statistician"), f"/trials/{trial.id}/manual"
    typed = TYPED | {
        "id": "M1",
        "manual.arm": "control",
        "manual.reason": "outage",
        "eligibility.consent": "unknown",
    }
    skipped = statistician.post(form, typed | {"site": "london", "manual.assigned_at": "2025-03-30T01:30"})
    assert "not a time that clocks showed in Europe/London" in text_of(skipped)
    review = statistician.post(form, typed | {"site": "sydney", "manual.assigned_at": "2025-07-02T06:30"})
    assert "No answer is on record for 'consent'" in text_of(review)
    assert 'value="2025-07-02T06:30"' in statistician.get(form, entry=review.url.params["entry"]).text
    statistician.post(str(review.url))
    assert body(trial.site.get("/participants/M1"))["randomized_at"] == SUMMER
    assert "by hand to control on 1 Jul 2025, 21:30 BST" in text_of(
        statistician.get(f"/trials/{trial.id}/audit")
    )


def test_a_follow_up_counts_days_from_the_sites_own_date(unit):
    changes = {
        "outcome": {"type": "time_to_event", "better": "longer", "unit": "days"},
        "design": {"method": "complete"},
    }
    trial = unit.rehearsal_since("2025-01-01T00:00:00Z", **GUIDED | changes | {"eligibility": None})
    with at(unit, SUMMER):
        trial.enroll("P1", "sydney")
    nurse = signed_in(unit, "site", trial.id, "*")
    page = nurse.post(
        f"/trials/{trial.id}/participant?id=P1", {"value.event": "yes", "value.date": "2025-07-12"}
    )
    assert "(12 Jul 2025)" in text_of(page)
    assert body(trial.site.get("/participants/P1"))["outcome"] == {"time": 10, "event": True}


def test_a_zone_is_always_named_and_an_unknown_stored_one_is_utc():
    moment = datetime(2025, 7, 1, 12, tzinfo=UTC)
    assert when(moment, zone_named("America/Sao_Paulo")) == "1 Jul 2025, 09:00 UTC-03"
    assert when(moment, Trial.load(definition(timezone="Mars/Olympus")).zone()) == "1 Jul 2025, 12:00 UTC"


def test_a_screening_form_sent_twice_counts_once(unit):
    trial = unit.trial(**GUIDED)
    nurse, address = signed_in(unit, "site", trial.id, "london"), f"/trials/{trial.id}/screening"
    form = hidden(nurse.get(address))
    for _ in range(2):
        page = nurse.post(address, form, reason="other", words="Mrs Secret said no")
    assert "Counted so far: 1 " in text_of(page)
    nurse.post(address, hidden(page), reason="pregnant")
    counts = text_of(signed_in(unit, "admin").get(f"{address}s"))
    assert "“Yes” to: Is the patient pregnant? Other Total london 1 1 2 All 1 1 2" in counts
    assert "Secret" not in counts


def test_a_manager_pauses_a_site_and_transfers_a_participant(unit):
    trial = unit.trial(sites=["paris", "lyon"])
    trial.enroll("P1", "paris")
    admin, nurse = signed_in(unit, "admin"), signed_in(unit, "site", trial.id, "paris")
    base = f"/trials/{trial.id}"
    form = hidden(admin.get(f"{base}/site-status", site="paris", status="paused"))
    assert admin.post(f"{base}/site-status", form).status_code == 422
    assert "paris Paused" in text_of(admin.post(f"{base}/site-status", form, reason="a visit"))
    assert "Your site is not enrolling" in text_of(nurse.get(f"{base}/randomize"))

    assert "P1 From paris to lyon" in text_of(
        admin.post(f"{base}/transfer?id=P1", site="lyon", reason="moved")
    )
    assert "lyon transferred from paris" in text_of(admin.get(f"{base}/roster"))
    assert re.search(r"paris Paused 1 0 0 .* lyon 0 0 1 ", text_of(admin.get(f"{base}/overview")))
    retry = text_of(nurse.post(f"{base}/randomize", TYPED, id="P1"))
    assert ("has been transferred to another site" in retry, "lyon" in retry) == (True, False)
    new_site = signed_in(unit, "site", trial.id, "lyon")
    assert "lyon transferred from paris" in text_of(new_site.get(f"{base}/participant", id="P1"))
    assert "Same patient: open their page" in text_of(new_site.post(f"{base}/randomize", TYPED, id="P1"))


def test_the_definition_form_has_a_field_for_every_new_key():
    trial = Trial.parse(definition(**GUIDED, id_format="A-9"))
    form = DefinitionForm.of(trial)
    assert (form.kept, form.typed["site_settings"]) == ({}, "sydney: Australia/Sydney")
    assert Trial.parse(form.document()).document() == trial.document()


def test_a_statisticians_form_changes_only_the_design(unit):
    trial = unit.draft(**GUIDED, secondary_outcomes=[{"name": "bleed", "type": "binary"}])
    before = body(trial.admin.get())["definition"]
    statistician, address = signed_in(unit, "statistician"), f"/trials/{trial.id}/edit"
    page = statistician.get(address)
    assert 'name="sample_size"' not in page.text
    typed = {
        "design.method": "interacting_urns",
        "design.burn_in": "7",
        "secondary_outcomes.0.analysis.measure": "odds_ratio",
        "sample_size": "5",
    }
    assert "The draft is saved" in text_of(statistician.post(address, hidden(page) | typed, do="save"))
    before["design"]["burn_in"] = 7
    before["secondary_outcomes"][0]["analysis"] = {"measure": "odds_ratio"}
    assert body(trial.admin.get())["definition"] == before


def test_designs_are_compared_from_one_form(unit):
    trial = unit.draft(monitoring={"looks": [0.5, 1], "nominal_alpha": 0.03})
    statistician, api = signed_in(unit, "statistician", trial.id), unit.caller("statistician")
    page = statistician.post("/designs", trial=trial.id)
    assert len(re.findall('<fieldset class="family">', page.text)) > 3
    typed = hidden(page) | {"response.control": "0.3", "response.treatment": "0.5", "replications": "20"}
    typed["method"] = ["own", "minimization"]
    jobs = len(api.everything("/jobs"))
    assert "Tick from 2" in text_of(statistician.post("/designs", typed, method="own"))
    assert "(in Minimization)" in text_of(statistician.post("/designs", typed | {"minimization.p": "7"}))
    assert statistician.post("/designs", typed | {"response.control": "30"}).status_code == 422
    assert len(api.everything("/jobs")) == jobs

    progress = statistician.post("/designs", typed | {"minimization.p": "0.7"})
    own, other = (body(api.get(f"/jobs/{job}"))["request"] for job in progress.url.params.get_list("job"))
    for job in progress.url.params.get_list("job"):
        body(api.request("DELETE", f"/jobs/{job}"))
    assert own["trial"] == body(trial.admin.get())["definition"]
    assert (other["scenario"], other["trial"]["design"]["p"]) == (own["scenario"], 0.7)
    plan = other["trial"]["monitoring"]
    assert (plan.get("nominal_alpha"), plan["statistic"]) == (None, "analysis")
