import re

from scipy.stats import chi2_contingency, mannwhitneyu

from app.trials import enrollment
from tests.support.client import body, definition, refusal


def test_a_site_gets_a_code_and_the_pharmacy_its_arm(unit):
    trial = unit.trial(blinding="double")
    assignment = trial.enroll("P1")
    assert "arm" not in assignment
    assert body(trial.try_enroll("P1")) == assignment
    assert "arm" not in body(trial.site.get("/participants/P1"))
    typed = assignment["code"].lower().replace("-", " ")
    (found,) = trial.pharmacy.everything("/participants", code=typed)
    assert found["arm"] == trial.events(participant="P1")[0]["sealed"]["arm"]
    (read,) = trial.auditor.everything("/audit", type="unblinded_read", participant="P1")
    assert read["actor"]["role"] == "pharmacy"


def test_codes_are_unique_and_say_nothing_of_arms(unit):
    trial = unit.trial(blinding="double", design={"method": "complete"})
    arms = {
        trial.manual(f"P{n}", arm)["code"]: arm
        for n, arm in enumerate(["control"] * 100 + ["treatment"] * 100)
    }
    assert len(arms) == 200
    assert all(re.fullmatch(r"[A-Z][A-Z2-9]{3}-[A-Z2-9]{4}", code) for code in arms)
    by_arm = [[code for code in arms if arms[code] == arm] for arm in ("control", "treatment")]
    # Codes come from the system's random source, which cannot be seeded; a leak would give p near 1e-30.
    assert mannwhitneyu(*[[sorted(arms).index(code) for code in codes] for codes in by_arm]).pvalue > 1e-9
    symbols = sorted(set("".join(arms)))
    assert chi2_contingency([["".join(codes).count(s) for s in symbols] for codes in by_arm]).pvalue > 1e-9


def test_a_code_that_is_taken_is_drawn_again(unit, monkeypatch):
    monkeypatch.setattr(enrollment, "new_code", iter(["BBBB-2222", "BBBB-2222", "CCCC-3333"]).__next__)
    trial = unit.trial(blinding="double")
    assert [trial.enroll(participant)["code"] for participant in ("P1", "P2")] == ["BBBB-2222", "CCCC-3333"]


def test_emergency_unblinding_needs_a_reason_and_is_logged_each_time(unit):
    trial = unit.trial(blinding="double", sites=["paris", "lyon"])
    trial.manual("P1", "treatment", "paris")
    request = {"participant": "p1", "reason": "anaphylaxis"}
    assert "reason" in refusal(trial.site.post("/unblindings", request | {"reason": " "}), 422)
    refusal(trial.caller("site", "lyon").post("/unblindings", request), 403)
    assert body(trial.site.post("/unblindings", request), 201)["arm"] == "treatment"
    trial.become("closed", "locked")
    assert body(trial.site.post("/unblindings", request), 201)["arm"] == "treatment"
    assert [event["sealed"]["reason"] for event in trial.events(type="participant_unblinded")] == [
        "anaphylaxis"
    ] * 2
    seen = body(trial.site.get("/participants/P1"))
    assert seen["unblinded_at"]
    assert "arm" not in seen
    trial.assert_verifies()


def test_a_wrong_kit_is_recorded_without_unblinding_the_site(unit):
    trial = unit.trial(blinding="double")
    trial.manual("P1", "control")
    code = trial.manual("P2", "treatment")["code"]
    reply = trial.deviate("P1", "treatment_received", code=code)
    assert body(reply, 201)["code"] == code
    assert "arm" not in reply.text + trial.site.get("/participants/P1").text
    assert body(trial.statistician.get("/participants/P1"))["deviations"][0]["arm"] == "treatment"


def test_a_markov_chain_cannot_be_blinded(unit):
    blinded = definition(blinding="double", design={"method": "play_the_winner"})
    assert "blinding" in refusal(unit.caller("admin").post("/trials", blinded), 422)
