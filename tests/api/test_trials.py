import pytest

from tests.support.client import body, definition, refusal


def test_a_new_trial_is_a_draft_with_defaults_and_warnings(unit):
    trial = body(unit.caller("admin").post("/trials", definition()), 201)
    assert trial["status"] == "draft"
    assert trial["definition"]["design"]["borrowing"] == "vanishing"
    assert any("burn-in" in warning for warning in trial["warnings"])


def test_an_id_is_used_once(unit):
    refusal(unit.caller("admin").post("/trials", definition(id=unit.draft().id)), 409, "trial-exists")


def test_a_draft_can_be_replaced_until_it_opens(unit):
    trial = unit.draft()
    changed = definition(id=trial.id, sample_size=7)
    assert body(trial.admin.request("PUT", json=changed))["definition"]["sample_size"] == 7
    assert "id" in refusal(trial.admin.request("PUT", json=definition()), 422)
    trial.become("open")
    refusal(trial.admin.request("PUT", json=definition(id=trial.id)), 409, "trial-frozen")
    assert body(trial.admin.get())["definition"]["sample_size"] == 7


PATHS = {
    "draft": ([], {"open"}),
    "open": (["open"], {"paused", "closed"}),
    "paused": (["open", "paused"], {"open", "closed"}),
    "closed": (["open", "closed"], {"locked"}),
    "locked": (["open", "closed", "locked"], set()),
}


@pytest.mark.parametrize("before", PATHS)
@pytest.mark.parametrize("after", PATHS)
def test_status_changes(unit, before, after):
    trial = unit.draft()
    steps, allowed = PATHS[before]
    trial.become(*steps)
    reply = trial.admin.post("/status", {"status": after})
    assert reply.status_code == (200 if after in allowed | {before} else 409)
    assert body(trial.admin.get())["status"] == (after if after in allowed else before)


def test_sites_and_pharmacies_do_not_see_the_parameters(unit):
    trial = unit.trial(design={"method": "permuted_blocks", "block_sizes": [14]})
    assert body(trial.admin.get())["warnings"]
    for caller in (trial.site, trial.pharmacy):
        seen = body(caller.get())
        assert (seen["definition"]["design"], seen["warnings"]) == ({"method": "permuted_blocks"}, [])
    listed = body(unit.caller("site", trial.id).get("/trials"))
    assert [item["id"] for item in listed["items"]] == [trial.id]
    assert "block_sizes" not in str(listed)


def test_trials_are_listed_a_page_at_a_time(unit):
    made = {unit.draft().id for _ in range(3)}
    listed = [item["id"] for item in unit.caller("admin").everything("/trials", limit=2)]
    assert made <= set(listed)
    assert listed == sorted(set(listed))


def test_a_page_of_large_definitions_ends_early_and_loses_none(unit, monkeypatch):
    monkeypatch.setattr("app.trials.lifecycle._PAGE_CHARACTERS", 100)
    first, second = (unit.draft(id=f"zz-large-{number}").id for number in range(2))
    page = body(unit.caller("admin").get("/trials", after="zz-large"))
    assert ([item["id"] for item in page["items"]], page["next"]) == ([first], first)
    assert body(unit.caller("admin").get("/trials", after=first))["items"][0]["id"] == second


def test_yaml_keeps_levels_and_labels_as_text(unit):
    text = f"""
        id: {definition()["id"]}
        arms: [010, 20]
        covariates: [{{name: smoker, levels: [no, on, 1.0, true]}}, {{name: age, min: 1e1, max: 110}}]
        outcome: {{type: binary, success: 0, failure: 1}}
        sample_size: 010
        design: {{method: complete}}
    """
    reply = unit.caller("admin").post("/trials", content=text, headers={"Content-Type": "application/yaml"})
    stored = body(reply, 201)["definition"]
    assert [arm["name"] for arm in stored["arms"]] == ["010", "20"]
    assert stored["covariates"] == [
        {"name": "smoker", "levels": ["no", "on", "1.0", "true"]},
        {"name": "age", "min": 10, "max": 110},
    ]
    assert (stored["outcome"]["success"], stored["sample_size"]) == ("0", 10)


def test_methods_come_from_the_registry(unit):
    methods = {method["name"]: method for method in unit.caller("site").everything("/methods", limit=2)}
    assert "borrowing" in methods["interacting_urns"]["parameters"]["properties"]
    assert all(method["description"] and method["source"] for method in methods.values())
