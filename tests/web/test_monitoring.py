import json
import re

import pytest

from tests.support.client import body
from tests.support.console import signed_in, text_of

MARKUP = "<i>new</i>"


def fill(trial, first, last):
    """The control always fails and the other arms always succeed, but for every fifth participant."""
    for number in range(first, last):
        arm = trial.enroll(f"p{number}", sex="FM"[number % 2])["arm"]
        trial.record(f"p{number}", "alive" if (arm != "control") == bool(number % 5) else "dead")


def events_in(trial):
    return trial.stored()[2][0][0]


def shown_logging_once(trial, visitor, page):
    before = events_in(trial)
    reply = visitor.get(f"/trials/{trial.id}/{page}")
    assert reply.status_code == 200, text_of(reply)
    assert events_in(trial) == before + 1
    assert MARKUP not in reply.text
    return text_of(reply)


@pytest.fixture(scope="module")
def looked(unit):
    trial = unit.trial(
        arms=["control", MARKUP], sample_size=24, monitoring={"looks": [0.5, 1], "min_outcomes": 1}
    )
    fill(trial, 0, 12)
    trial.look(1)
    return trial


@pytest.fixture(scope="module")
def statistician(unit):
    return signed_in(unit, "statistician")


def test_live_state_is_one_logged_read_and_says_what_stands_in_for_a_target(looked, statistician):
    text = shown_logging_once(looked, statistician, "state")
    for words in ("spends no alpha", "no target share", "White balls", "At look 1", MARKUP):
        assert words in text


def test_the_current_target_is_shown(unit, statistician):
    trial = unit.trial(strata=[], design={"method": "dbcd", "target": "urn"})
    for name, arm, outcome in (("a", "control", "dead"), ("b", "treatment", "alive")):
        trial.manual(name, arm)
        trial.record(name, outcome)
    # The estimates are 0.25 and 0.75, and the target is proportional to 1/(1 - rate).
    assert "50.0% (25.0%) 50.0% (75.0%)" in shown_logging_once(trial, statistician, "state")


def test_the_board_lands_on_the_looks_and_cannot_act(unit, looked):
    board = signed_in(unit, "board", looked.id)
    assert board.landing.url.path.endswith("/looks")
    assert "Take the next look" not in shown_logging_once(looked, board, "looks")
    text = shown_logging_once(looked, board, "looks/1")
    assert body(looked.board.get("/looks/1"))["comparisons"][0]["summary"] in text
    assert "Run the test" not in text
    assert board.get(f"/trials/{looked.id}/looks/2").status_code == 404
    for page in ("looks/next", "looks/1/rerandomizations", "closures", "closures/confirm"):
        assert board.post(f"/trials/{looked.id}/{page}").status_code == 403


@pytest.mark.parametrize("role", ["admin", "auditor"])
def test_blinded_roles_get_the_open_report_only(unit, looked, role):
    visitor, at = signed_in(unit, role), f"/trials/{looked.id}/"
    listing = visitor.get(at + "reports")
    assert (
        re.findall(r"edition=(\w+)&amp;format=(\w+)", listing.text) == [("open", "html"), ("open", "pdf")] * 2
    )
    assert visitor.get(at + "looks/1/report").content == looked.admin.get("/looks/1/report").content
    for page in ("state", "looks", "looks/1", "looks/next", "closures", "looks/1/report?edition=closed"):
        assert visitor.get(at + page).status_code == 403


def test_a_look_needs_its_confirmation_and_reason_and_is_taken_once(unit, statistician):
    trial = unit.trial(monitoring={})
    path = f"/trials/{trial.id}/looks/next"
    assert "nothing to look at" in text_of(statistician.get(path))
    fill(trial, 0, 2)
    assert "Information reached 0.2% Planned for this look 33.0%" in text_of(statistician.get(path))
    unconfirmed = statistician.post(path, number=1, reason="a safety signal")
    assert (unconfirmed.status_code, "a safety signal" in unconfirmed.text) == (422, True)
    assert statistician.post(path, number=1, confirm="true").status_code == 422
    assert trial.events(type="look_taken") == []
    for notice in ("Look 1 is taken", "Look 1 was taken already"):
        assert notice in text_of(
            statistician.post(path, number=1, confirm="true", reason="safety", final="true")
        )
    assert [event["data"]["final"] for event in trial.events(type="look_taken")] == [True]
    refused = statistician.post(f"/trials/{trial.id}/looks/1/rerandomizations", repeats="many")
    assert (refused.status_code, 'value="many"' in refused.text) == (422, True)


def test_a_closure_is_reviewed_and_refused_if_the_review_is_out_of_date(unit, statistician):
    trial = unit.trial(arms=["control", "low", MARKUP])
    path, asked = f"/trials/{trial.id}/closures", {"arm": MARKUP, "reason": "futile"}
    assert "No stratum will stop" in text_of(statistician.post(path, asked))
    body(trial.try_close("low", {"sex": "M"}), 201)
    stale = statistician.post(path + "/confirm", asked, earlier=0)
    assert (stale.status_code, "futile" in stale.text) == (422, True)
    review = text_of(statistician.post(path, asked))
    assert ("1 of the 2 strata will stop" in review, "sex M" in review, "sex F" in review) == (
        True,
        True,
        False,
    )
    assert len(trial.events(type="arm_closed")) == 1
    for _ in range(2):
        assert "in force" in text_of(statistician.post(path + "/confirm", asked, earlier=1))
    assert len(trial.events(type="arm_closed")) == 2
    assert MARKUP in shown_logging_once(trial, statistician, "closures")
    last = statistician.post(path, stratum=json.dumps({"sex": "F"}), reason="done")
    assert "The whole trial will stop" in text_of(last)
    for stratum in ("", "{", "[1]", '{"sex": "X"}'):
        assert statistician.post(path, stratum=stratum, reason="done").status_code == 422


def test_a_draft_without_a_plan_has_pages_that_say_so(unit, statistician):
    trial = unit.draft()
    expected = {"state": "Nobody has been", "closures": "is a draft"}
    for page in ("state", "closures", "looks", "looks/next", "reports"):
        assert expected.get(page, "no monitoring plan") in text_of(
            statistician.get(f"/trials/{trial.id}/{page}")
        )
