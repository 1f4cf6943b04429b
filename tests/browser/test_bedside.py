import re

import pytest
from playwright.sync_api import expect

from tests.support.client import body

ARMS = ["zincum", "quinine"]


def press(page, name, role="button"):
    with page.expect_navigation():
        page.get_by_role(role, name=name).click()


def review(page, trial, participant):
    page.goto(f"/trials/{trial.id}/randomize")
    page.get_by_label("Participant id").fill(participant)
    page.get_by_label("F", exact=True).check()
    page.get_by_label("age", exact=True).fill("61")
    press(page, "Review")


@pytest.mark.parametrize("scripts", [True, False])
def test_a_double_click_a_reload_and_the_back_button_randomize_once(unit, sign_in, scripts):
    trial = unit.trial()
    page = sign_in("site", trial.id, java_script_enabled=scripts)
    review(page, trial, "<i>01/003</i>")
    press(page, "Change the details", "link")
    expect(page.get_by_label("age", exact=True)).to_have_value("61")
    press(page, "Review")
    page.get_by_role("button", name="Confirm and randomize").dblclick()
    arm = page.locator("#answer").inner_text()
    page.reload()
    expect(page.get_by_label("Assignment")).to_contain_text(f"Arm for <i>01/003</i> {arm}")
    page.go_back()
    expect(page.get_by_role("heading", level=1)).to_have_text("This id is already enrolled")
    expect(page.get_by_role("button", name="Confirm")).to_have_count(0)
    assert [event["sealed"]["arm"] for event in trial.events(type="participant_randomized")] == [arm]


def test_a_blinded_site_works_on_a_phone_and_sees_an_arm_only_by_unblinding(unit, sign_in):
    trial = unit.trial(arms=ARMS, blinding="double", sites=["paris", "lyon"])
    other = trial.enroll("W" * 100, "paris")["code"]
    page = sign_in("site", trial.id, "paris", phone=True)

    def check():
        expect(page.get_by_label("This trial", exact=True)).to_be_visible()
        assert not re.search("|".join(ARMS), page.content()), page.url
        assert page.evaluate("document.documentElement.scrollWidth") <= 375, page.url

    def step(name, role="button"):
        check()
        press(page, name, role)
        check()

    review(page, trial, "p1")
    step("Confirm and randomize")
    code = page.locator("#answer").inner_text()
    step("Outcomes due", "link")
    step("Record the outcome of p1", "link")
    page.get_by_label("alive").check()
    step("Record the outcome")
    step("Participants", "link")
    step("p1", "link")
    step("Record a deviation", "link")
    page.get_by_label("Other treatment received").check()
    step("Continue")
    page.get_by_label("Code of the kit").fill(other)
    page.get_by_label("Reason").fill("kits were swapped")
    step("Record the deviation")
    step("Emergency unblinding", "link")
    page.get_by_label("Reason").fill("anaphylaxis")
    step("Continue")
    press(page, "Unblind and show the arm")
    stored = body(trial.statistician.get("/participants/p1"))
    assert (page.locator("#answer").inner_text(), code, "alive") == (
        stored["arm"],
        stored["code"],
        stored["outcome"],
    )
    press(page, "Hide the arm", "link")
    check()
    # The definition names the trial's arms, as the protocol does.
    for tab in ("Randomize", "Participants", "Outcomes due", "Upload outcomes"):
        step(tab, "link")
    for name in ("participant", "assignment", "retraction", "deviation", "unblinding"):
        page.goto(f"/trials/{trial.id}/{name}?id={'W' * 100}")
        check()


def test_a_site_uploads_outcomes(unit, sign_in):
    trial = unit.trial()
    trial.enroll("p1")
    page = sign_in("site", trial.id)
    press(page, "Upload outcomes", "link")
    file = {"name": "week.csv", "mimeType": "text/csv", "buffer": b"id,outcome\r\np1,dead\r\n"}
    page.get_by_label("File", exact=True).set_input_files(file)
    page.get_by_text("Options for reading the file").click()
    page.get_by_label("Column of ids").fill("id")
    press(page, "Preview")
    press(page, "Record 1 outcome")
    assert body(trial.site.get("/participants/p1"))["outcome"] == "dead"


def test_a_pharmacy_looks_up_a_code(unit, sign_in):
    trial = unit.trial(arms=ARMS, blinding="double")
    code = trial.enroll("p1")["code"]
    trial.deviate("p1", "ineligible")
    page = sign_in("pharmacy", trial.id, phone=True)
    page.get_by_label("Code").fill(code)
    press(page, "Look up")
    expect(page.locator("#answer")).to_have_text(body(trial.pharmacy.get("/participants/p1"))["arm"])
    expect(page.get_by_role("alert")).to_contain_text("Ineligible")
