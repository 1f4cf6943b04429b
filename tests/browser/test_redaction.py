from playwright.sync_api import expect

from tests.browser.test_auditor import fits
from tests.support.client import body

NAME = "<i>Zoë</i> Quillfeather"


def test_an_admin_redacts_a_name_and_an_auditor_sees_that_it_was_done(unit, sign_in):
    trial = unit.trial(sites=["north"], blinding="double")
    trial.enroll(NAME, "north")
    body(trial.deviate(NAME, "withdrawn", reason="Mrs Quillfeather moved away"), 201)
    body(trial.site.post("/unblindings", {"participant": NAME, "reason": f"{NAME} is in shock"}), 201)
    page = sign_in("admin", trial.id, phone=True)
    page.goto(f"/trials/{trial.id}/redact")
    page.get_by_label("Participant's id").fill(NAME)
    page.get_by_role("button", name="Continue").click()
    page.get_by_label("New id").fill("N-001")
    page.get_by_label("Event 4: Deviation").check()
    page.get_by_label("Why you redact").fill("A name was typed as the id")
    page.get_by_role("button", name="Review").click()
    page.get_by_role("button", name="Go back").click()
    expect(page.get_by_label("Event 4: Deviation")).to_be_checked()
    page.get_by_role("button", name="Review").click()
    expect(page.get_by_text("since it repeats the old id")).to_be_visible()
    assert fits(page)
    page.get_by_role("button", name="Redact").click()
    expect(page.get_by_text("The text was redacted")).to_be_visible()

    page = sign_in("auditor", trial.id)
    page.get_by_role("link", name="Verify").click()
    page.get_by_role("button", name="Verify now").click()
    expect(page.get_by_text("No problem found")).to_be_visible()
    page.get_by_role("link", name="Read who did it and why").click()
    expect(page.get_by_text("A participant's id was replaced with N-001")).to_be_visible()
    page.get_by_text("Event 6 in full").click()
    assert "Quillfeather" not in page.content()
