from playwright.sync_api import expect

from app.audit.bundle import verify_bundle


def fits(page):
    page.wait_for_load_state()  # text shows before its style sheet has come
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_an_auditor_follows_a_participant_verifies_and_takes_the_bundle(unit, sign_in):
    trial = unit.trial(blinding="double", arms=["placebo", "verum"])
    trial.enroll("<i>01/7</i>")
    trial.record("<i>01/7</i>", "alive")
    trial.correct("<i>01/7</i>", "dead", "alive")
    page = sign_in("auditor", trial.id, phone=True)
    page.get_by_text("Filter the log").click()
    page.get_by_label("Kind of event").select_option(label="Outcome corrected")
    page.get_by_role("button", name="Show events").click()
    expect(page.locator(".events > li")).to_have_count(1)
    page.get_by_role("link", name="History of <i>01/7</i>").click()
    expect(page.locator(".timeline > li")).to_have_count(3)
    page.get_by_text("Event 3 in full").click()
    assert fits(page)
    assert not any(secret in page.content() for secret in ("placebo", "verum", "alive"))

    page.get_by_role("link", name="Verify").click()
    page.get_by_role("button", name="Verify now").click()
    expect(page.get_by_text("No problem found")).to_be_visible()
    assert fits(page)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download the bundle").click()
    with download.value.path().open("rb") as file:
        assert verify_bundle(file, page.locator("pre").first.inner_text()).valid


def test_the_api_reference_leads_from_a_route_to_its_schema(sign_in):
    page = sign_in("auditor", phone=True)
    page.get_by_role("link", name="API reference").click()
    page.locator("#enroll summary").click()
    page.locator("#enroll").get_by_role("link", name="Manual").click()
    expect(page.locator("#schema-Manual")).to_be_in_viewport()
    assert fits(page)
