import hmac

import pytest

from app.audit import draws
from app.store import trials
from tests.support.client import body, refusal


def test_an_assignment_names_its_stratum_and_arm(unit):
    first = unit.trial(strata=["sex", "age"]).enroll("P1", sex=" m ", age=65)
    assert (first["id"], first["sequence"]) == ("P1", 1)
    assert first["stratum"] == {"sex": "M", "age": ">=65"}
    assert first["arm"] in ("control", "treatment")
    assert first["randomized_at"].endswith("Z")


def test_a_repeat_gets_the_first_answer_however_late(unit):
    trial = unit.trial(sample_size=1)
    first = trial.enroll("Café-1")
    trial.record("Café-1", "alive")
    trial.become("closed", "locked")
    before = trial.stored()
    for spelling in ("Café-1", " CAFE\u0301-1 ", "café-1\ufe0f"):
        assert body(trial.try_enroll(spelling, sex="f", age=50.0)) == first
    assert trial.stored() == before


def test_the_same_id_with_other_data_is_a_conflict(unit):
    trial = unit.trial(sites=["paris", "lyon"])
    arm = trial.enroll("P1", "paris")["arm"]
    for reply in (trial.try_enroll("P1", "paris", age=51), trial.try_enroll("P1", "lyon")):
        assert arm not in refusal(reply, 409, "participant-differs")


def test_ids_are_text_and_kept_as_typed(unit):
    trial = unit.trial()
    ids = ["001017", "1017", "100000", "01/003"]
    assert [trial.enroll(participant)["id"] for participant in ids] == ids
    assert [row["id"] for row in trial.site.everything("/participants", limit=3)] == ids
    for path in ("/participants/01/003", "/participants/01%2F003"):
        assert body(trial.site.get(path))["sequence"] == 4
    assert "id: must be text" in refusal(trial.try_enroll(1017), 422)


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ({"sex": "female", "age": 50}, ["covariates.sex", "'F', 'M'"]),
        ({"age": 50}, ["covariates.sex", "required", "'F', 'M'"]),
        ({"sex": "F", "age": 17.9}, ["covariates.age", "18 to 110"]),
        ({"sex": "F", "age": "50"}, ["covariates.age", "number"]),
        ({"sex": "F", "age": True}, ["covariates.age", "number"]),
        ({"sex": "F", "age": 50, "weight": 70}, ["'weight'", "'sex', 'age'"]),
    ],
)
def test_bad_covariates_name_what_is_allowed_and_use_no_draw(unit, covariates, words):
    trial = unit.trial()
    before = trial.stored()
    detail = refusal(trial.site.post("/participants", {"id": "P1", "covariates": covariates}), 422)
    assert all(word in detail for word in words), detail
    assert trial.stored() == before
    assert trial.enroll("P1")["sequence"] == 1


def test_enrollment_needs_an_open_trial_with_room(unit):
    trial = unit.draft(sample_size=1)
    refusal(trial.try_enroll("P1"), 409, "trial-not-open")
    trial.become("open", "paused")
    refusal(trial.try_enroll("P1"), 409, "trial-not-open")
    trial.become("open")
    trial.enroll("P1")
    refusal(trial.try_enroll("P2"), 409, "sample-size-reached")


def test_a_site_token_covers_its_own_site_only(unit):
    trial = unit.trial(sites=["Paris", "Lyon"])
    paris = trial.caller("site", "paris")
    request = {"id": "P1", "covariates": {"sex": "F", "age": 50}}
    trial.enroll("L1", "lyon")
    assert "'Paris', 'Lyon'" in refusal(trial.try_enroll("P1"), 422)
    refusal(paris.post("/participants", request | {"site": "Lyon"}), 403, "wrong-scope")
    refusal(trial.caller("site").post("/participants", request | {"site": "Lyon"}), 403, "wrong-scope")
    assert body(paris.post("/participants", request), 201)["site"] == "Paris"
    assert [row["id"] for row in paris.everything("/participants")] == ["P1"]
    refusal(paris.get("/participants/L1"), 403)
    refusal(paris.post("/outcomes", {"participant": "L1", "value": "alive"}), 403)


def test_each_arm_follows_from_the_secret_key_and_the_logged_probabilities(unit, service):
    trial = unit.trial()
    for number in range(12):
        trial.record(trial.enroll(f"P{number}")["id"], "alive" if number % 3 else "dead")
    with service.database.transaction() as connection:
        key = service.master_key.decrypt(trials.find(connection, trial.id).encrypted_key)
    assert key.hex() not in str(trial.events()) + str(trial.stored())
    for event in trial.events(type="participant_randomized"):
        message = event["data"]["sequence"].to_bytes(8, "big") + bytes(8)
        draw = int(hmac.new(key, message, "sha256").hexdigest()[:16], 16) // 2**11 / 2**53
        sealed = event["sealed"]
        assert sealed["draws"] == [draw]
        assert sealed["arm"] == ("control" if draw < sealed["probabilities"]["control"] else "treatment")


def test_draws_never_change():
    # HMAC-SHA256 from `openssl dgst -sha256 -mac HMAC`, with a key of 32 zero bytes.
    assert draws.draw(bytes(32), 1, 0) == (0xF64B92117253A5D4 >> 11) / 2**53


def test_a_failure_after_the_draw_stores_nothing(unit, monkeypatch):
    trial = unit.trial()
    before = trial.stored()
    with monkeypatch.context() as patch:
        patch.setattr(trials, "change", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            trial.try_enroll("P1")
    assert trial.stored() == before
    assert trial.enroll("P1")["sequence"] == 1
