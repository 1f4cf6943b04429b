import random
import re
from html import unescape
from urllib.parse import urlencode

import pytest

from app.common.errors import Busy
from tests.support.client import body
from tests.support.console import signed_in, text_of

PATIENT = {"id": "01/003", "covariates.sex": "F", "covariates.age": "61,5"}
MARKUP = "<b>x</b>&\"'"


def hidden(page, action):
    """The hidden fields of the form that posts to an address with this text in it."""
    form = re.search(rf'<form method="post" action="[^"]*{action}.*?</form>', page.text, re.S)[0]
    return {
        name: unescape(value) for name, value in re.findall(r'"hidden" name="(\w+)" value="([^"]*)"', form)
    }


def at(trial, page, **query):
    return f"/trials/{trial.id}/{page}?{urlencode(query)}"


def stored(trial, participant="p1"):
    return body(trial.statistician.get(f"/participants/{participant}"))


@pytest.fixture(scope="module")
def site(unit):
    return signed_in(unit, "site", site="*")


def test_the_review_changes_nothing_and_confirming_twice_randomizes_once(unit, site):
    trial = unit.trial()
    assert " checked" not in site.get(at(trial, "randomize")).text
    before = trial.stored()
    review = site.post(at(trial, "randomize"), PATIENT)
    assert "Participant id 01/003 sex F age 61.5" in text_of(review)
    assert trial.stored() == before
    form = site.get(str(review.url).replace("review", "randomize")).text
    assert all(kept in form for kept in ('value="01/003"', 'value="61.5"', 'value="F" required checked'))
    first, second = site.post(str(review.url)), site.post(str(review.url))
    assert first.url == second.url
    assert 'class="note warning" role="status">This id was confirmed more than once' in second.text
    assert f"Arm for 01/003 {stored(trial, '01/003')['arm']}" in text_of(second)
    assert len(trial.events(type="participant_randomized")) == 1
    again = text_of(site.get(str(review.url)))
    assert ("with the same details" in again, "Confirm and" in again) == (True, False)


def test_a_refused_form_keeps_what_was_typed(unit, site):
    page = site.post(at(unit.trial(), "randomize"), PATIENT | {"id": MARKUP, "covariates.age": "1e999"})
    assert page.status_code == 422
    assert "age : inf is not allowed" in text_of(page)
    assert ('value="1e999"' in page.text, "<b>" in page.text) == (True, False)


def test_the_review_tells_of_a_taken_id_without_showing_another_sites_patient(unit):
    trial = unit.trial(sites=["paris", "lyon"])
    trial.enroll("01/003", "paris", age=77)
    own = text_of(signed_in(unit, "site", site="paris").post(at(trial, "randomize"), PATIENT))
    assert ("with other details" in own, "age 77" in own) == (True, True)
    other = text_of(signed_in(unit, "site", site="lyon").post(at(trial, "randomize"), PATIENT))
    assert "Another site has enrolled 01/003" in other
    assert not re.search("paris|age 77|Confirm and", other)


def test_a_trial_that_stops_after_the_review_says_so(unit, site):
    trial = unit.trial()
    review = site.post(at(trial, "randomize"), PATIENT)
    body(trial.try_close("treatment", {"sex": "F"}), 201)
    assert "no longer enrolls patients like this one" in text_of(site.get(str(review.url)))
    trial.become("paused")
    refused = site.post(str(review.url))
    assert (refused.status_code, "The trial is paused" in text_of(refused)) == (409, True)
    assert "Enrollment is paused" in text_of(site.get(at(trial, "randomize")))


def test_an_unavailable_service_says_that_trying_again_is_safe(unit, site, monkeypatch):
    def busy(*_):
        raise Busy

    review = site.post(at(unit.trial(), "randomize"), PATIENT)
    with monkeypatch.context() as patch:
        patch.setattr("app.web.pages.enrollment.enroll", busy)
        page = site.post(str(review.url))
    assert (page.status_code, "Trying again is safe" in text_of(page)) == (503, True)
    assert "Arm for 01/003" in text_of(site.post(re.search(r'action="([^"]*review[^"]*)"', page.text)[1]))


def test_an_entry_opens_only_in_the_session_that_typed_it(unit, site):
    trial = unit.trial()
    review = site.post(at(trial, "randomize"), PATIENT)
    assert signed_in(unit, "site", site="*").post(str(review.url)).status_code == 422
    assert {site.get(at(trial, "review", entry=entry)).status_code for entry in ("", "é", "AAAA")} == {422}


def test_a_manual_assignment_takes_its_time_as_utc(unit):
    trial, visitor = unit.rehearsal_since("2020-01-01T00:00Z"), signed_in(unit, "statistician")
    assert f"/trials/{trial.id}/manual" in visitor.get(at(trial, "participants")).text
    manual = PATIENT | {"manual.arm": "treatment", "manual.reason": "outage"}
    late = visitor.post(at(trial, "manual"), manual | {"manual.assigned_at": "2999-01-01T00:00"})
    assert "Time of assignment (UTC) : is in the future" in text_of(late)
    early = visitor.post(at(trial, "manual"), manual | {"manual.assigned_at": "1999-01-01T00:00"})
    assert "On 1 Jan 1999, 00:00 UTC the trial had not been opened" in text_of(early)
    review = visitor.post(at(trial, "manual"), manual | {"manual.assigned_at": "2020-03-01T23:30"})
    assert "1 Mar 2020, 23:30 UTC" in text_of(review)
    visitor.post(str(review.url))
    made = stored(trial, "01/003")
    assert (made["arm"], made["manual"], made["randomized_at"]) == ("treatment", True, "2020-03-01T23:30:00Z")
    reads = len(trial.events(type="unblinded_read", participant="01/003"))
    visitor.get(str(review.url))
    assert len(trial.events(type="unblinded_read", participant="01/003")) == reads + 1


def test_an_outcome_is_recorded_corrected_and_retracted(unit, site):
    trial = unit.trial(outcome={"type": "continuous", "better": "lower"}, design={"method": "complete"})
    trial.enroll("p1")
    page = at(trial, "participant", id="p1")
    assert "No outcomes are due" in text_of(site.post(page, {"value": "0", "from": "due"}))
    carried = hidden(site.get(page), "participant")
    for blank in ({"reason": "typo"}, {"value": "2"}):
        assert site.post(page, carried | blank).status_code == 422
    same = site.post(page, carried, value="0,0", reason="typo")
    assert (same.status_code, "is the one on record already" in text_of(same)) == (422, True)
    site.post(page, carried, value="1,5", reason="typo")
    stale = site.post(page, carried, value="3", reason="from an old tab")
    assert (stale.status_code, "changed after you opened" in text_of(stale)) == (409, True)
    assert stored(trial)["outcome"] == 1.5
    retraction = at(trial, "retraction", id="p1")
    site.post(retraction, hidden(site.get(retraction), "retraction"), reason="wrong patient")
    assert stored(trial)["outcome"] is None


def test_each_deviation_asks_only_for_its_own_fields(unit, site):
    trial = unit.trial(blinding="double")
    trial.enroll("p1")
    kinds = {
        "withdrawn": {},
        "ineligible": {},
        "duplicate": {"duplicate_of": "p2"},
        "treatment_received": {"code": trial.enroll("p2")["code"]},
        "covariates_corrected": {"covariates.sex": "", "covariates.age": "70"},
    }
    for kind, fields in kinds.items():
        form = site.get(at(trial, "deviation", id="p1", kind=kind))
        assert set(re.findall(r'id="f-[^"]*" name="([^"]*)"', form.text)) == {"reason", *fields}
        page = site.post(at(trial, "deviation", id="p1"), fields, kind=kind, reason=MARKUP)
    assert [deviation["kind"] for deviation in stored(trial)["deviations"]] == list(kinds)
    assert ("70 (randomized as 50)" in text_of(page), "<b>" in page.text) == (True, False)


def test_unblinding_needs_a_reason_and_a_confirmation_and_is_logged_each_time(unit, site):
    trial = unit.trial(blinding="double", arms=["zinc", "quinine"])
    trial.enroll("p1")
    address, arm = at(trial, "unblinding", id="p1"), stored(trial)["arm"]
    assert site.post(address, confirmed="yes").status_code == 422
    question = site.post(address, reason="anaphylaxis")
    assert arm not in question.text + site.get(address + "&confirmed=yes&reason=x").text
    for shown in (1, 2):
        assert arm in site.post(address, hidden(question, "unblinding")).text
        assert len(trial.events(type="participant_unblinded")) == shown
    assert arm not in site.get(at(trial, "participant", id="p1")).text


def test_participants_are_searched_paged_and_exported(unit, site, monkeypatch):
    monkeypatch.setattr("app.web.pages.participants._PAGE", 2)
    trial = unit.trial()
    for participant in ("ann-1", MARKUP, "ann-3"):
        trial.enroll(participant)
    first = site.get(at(trial, "participants"))
    assert (MARKUP in text_of(first), "<b>" in first.text, "ann-3" in first.text) == (True, False, False)
    assert "ann-3" in site.get(at(trial, "participants", after=re.search(r"after=(\d+)", first.text)[1])).text
    assert MARKUP not in text_of(site.get(at(trial, "due", search="ANN")))
    assert site.get(at(trial, "participants", after="x")).status_code == 422
    assert site.get(at(trial, "participant")).status_code == 404
    assert site.get(at(trial, "export")).content == trial.site.get("/export").content


def test_the_pharmacy_sees_the_arm_and_a_warning_but_no_outcome(unit):
    trial = unit.trial(blinding="double", sites=["paris", "lyon"])
    code, elsewhere = trial.enroll("p1", "paris")["code"], trial.enroll("p2", "lyon")["code"]
    trial.record("p1", "alive")
    pharmacy, address = signed_in(unit, "pharmacy", site="paris"), at(trial, "lookup", code=code.lower())
    page = text_of(pharmacy.get(address))
    assert (f"Arm for p1 {stored(trial)['arm']}" in page, "Stop" in page) == (True, False)
    own = signed_in(unit, "site", site="paris").get(at(trial, "assignment", id="p1"))
    assert ("Unblinded: keep this" in page, "Unblinded" in text_of(own)) == (True, False)
    trial.deviate("p1", "withdrawn")
    assert "Stop: check with the site before dispensing Withdrawn" in text_of(pharmacy.get(address))
    assert pharmacy.get(at(trial, "lookup", code=elsewhere)).status_code == 404
    for page in ("participants", "participant"):
        assert not re.search("alive|noted|p2", text_of(pharmacy.get(at(trial, page, id="p1"))))


def test_an_upload_lists_bad_rows_then_previews_then_records(unit, site):
    trial = unit.trial()
    trial.enroll("p1"), trial.enroll("p2")
    before = trial.stored()
    assert site.post(at(trial, "upload")).status_code == 422
    bad = site.post(
        at(trial, "upload"), files={"file": ("a.csv", b"participant,outcome\np1,alive\np2,UNK\n")}
    )
    assert re.search("1 row of a.csv .* 3 'UNK' is not allowed.*“Codes for no outcome”", text_of(bad))
    preview = site.post(at(trial, "upload/again"), hidden(bad, "again"), missing="UNK")
    assert "New outcomes 1 Already on record 0 No outcome in the file 1" in text_of(preview)
    assert trial.stored() == before
    for recorded in (1, 0):
        done = site.post(at(trial, "upload/record"), hidden(preview, "record"))
        assert f"New outcomes: {recorded}" in text_of(done)
    assert stored(trial)["outcome"] == "alive"


def test_a_file_at_the_limit_can_be_carried(unit, site):
    trial, noise = unit.trial(), b"\xd0\xcf\x11\xe0" + random.Random(1).randbytes(19_999_996)
    first = site.post(at(trial, "upload"), files={"file": ("a.xls", noise)})
    again = site.post(at(trial, "upload/again"), hidden(first, "again"), files={"unused": ("", b"")})
    assert "is an old xls workbook" in again.text
    assert "limit of 20 MB" in site.post(at(trial, "upload"), files={"file": ("a.xls", noise + b"x")}).text


@pytest.mark.parametrize("role", ["admin", "board", "auditor", "pharmacy", "statistician", "site"])
def test_other_roles_are_refused(unit, role):
    recording = {"randomize", "due", "upload", "retraction", "deviation", "unblinding"}
    reading = {"participants", "participant", "assignment", "export"}
    own = {
        "site": recording | reading,
        "pharmacy": {"lookup", *reading},
        "statistician": {"manual", *reading},
    }
    trial, visitor = unit.trial(), signed_in(unit, role)
    trial.enroll("p1")
    for page in recording | reading | {"lookup", "manual"}:
        expected = 200 if page in own.get(role, ()) else 403
        assert visitor.get(at(trial, page, id="p1")).status_code == expected, page
