"""The admin's main path: define a trial, open it, and issue a token."""

import pytest
from playwright.sync_api import expect

from tests.support.client import body


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).click()


@pytest.mark.parametrize("scripts", [True, False])
def test_from_an_example_to_an_open_trial_with_a_token(sign_in, unit, scripts):
    page, trial = sign_in("admin", java_script_enabled=scripts), f"defined-{scripts}".lower()
    page.goto("/new-trial")
    page.get_by_role("link", name="Early anticoagulation").click()
    page.get_by_label("Short id").fill(trial)
    press(page, "Add an arm")
    page.get_by_label("Arm 3", exact=True).fill("<b>high</b>, daily")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    expect(page.get_by_text("This is not saved yet")).to_be_visible()
    expect(page.get_by_label("Arm 4", exact=True)).to_have_count(0)
    assert unit.caller("admin").get(f"/trials/{trial}").status_code == 404
    page.get_by_label("Method").select_option("permuted_blocks")
    press(page, "Show its parameters")
    page.get_by_label("Block sizes").fill("8, 12")
    press(page, "Save the draft")
    page.get_by_role("link", name="Open the trial").click()
    press(page, "Open the trial")
    saved = body(unit.caller("admin").get(f"/trials/{trial}"))
    assert (saved["status"], saved["definition"]["arms"][2]["name"]) == ("open", "<b>high</b>, daily")
    assert saved["definition"]["design"] == {"method": "permuted_blocks", "block_sizes": [8, 12]}

    page.get_by_role("link", name="Issue a token for Bergen").click()
    page.get_by_label("Holder").fill("Stroke unit")
    press(page, "Issue the token")
    expect(page.locator("#secret")).to_contain_text("uw_")
    page.reload()
    expect(page.get_by_role("heading", name="issued already")).to_be_visible()
    (token,) = [one for one in unit.caller("admin").everything("/tokens") if one["trial"] == trial]
    assert (token["role"], token["site"]) == ("site", "Bergen")
    page.get_by_role("link", name="Revoke this token").click()
    press(page, "Revoke the token")
    expect(page.get_by_text("“Stroke unit” is revoked")).to_be_visible()
