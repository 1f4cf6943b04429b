"""From an event to a subscriber's mailbox."""

import re
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from app.accounts.permissions import Action
from app.audit.events import ParticipantTransferred, SiteStatusChanged
from app.audit.payload import EVENT_TYPES
from app.cli.operator import operator
from app.outbox import dispatch, messages
from app.outbox.sender import sending
from app.outbox.topics import LABELS, TOPICS
from tests.support.client import body, refusal
from tests.support.console import signed_in
from tests.support.console import text_of as page_text
from tests.support.mail import text_of
from tests.support.people import grant, invited

TO = "manager@example.org"
RANDOMIZED = "participant_randomized"


def subscribe(trial, *events, email=TO, **more):
    return body(trial.admin.post("/subscriptions", {"email": email, "events": list(events), **more}), 201)


def headlines(sink, address=TO):
    return [message["Subject"].rpartition("] ")[2] for message in sink.to(address)]


def unblind(trial, participant):
    body(trial.site.post("/unblindings", {"participant": participant, "reason": "wordy shock"}), 201)


def test_the_admin_is_warned_of_a_subscriber_who_has_left(unit):
    trial = unit.trial()
    nurse = invited(unit, grant("site", trial), grant("site", unit.draft()))
    for email in (nurse.email.upper(), TO):
        assert "no longer" not in str(subscribe(trial, RANDOMIZED, email=email)["warnings"])
    body(unit.caller("admin").request("DELETE", f"/users/{nurse.id}/grants/{nurse.grants[0]}"))
    page = page_text(signed_in(unit, "admin").get(f"/trials/{trial.id}/mail"))
    assert re.findall(r"(\S+) no longer has a role", page.lower()) == [nurse.email]


def test_a_randomization_is_mailed_once(unit, outbox, sink):
    trial = unit.trial(sites=["Porto"])
    trial.enroll("before", "porto")
    subscribe(trial, RANDOMIZED)
    trial.enroll("HEP-001", "porto")
    body(trial.try_enroll("HEP-001", "porto"))
    assert outbox.sql("SELECT * FROM deliveries") == []  # enrollment wrote nothing for it
    outbox.send()
    outbox.send()
    (message,) = sink.messages
    assert message["Subject"] == f"[{trial.id}] HEP-001 was randomized"
    for line in ("Participant: HEP-001", "Site: Porto", f"https://trials.example.org/trials/{trial.id}"):
        assert f"{line}\n" in text_of(message)
    assert "HEP" not in str(outbox.sql("SELECT * FROM deliveries"))


def test_no_topic_tells_an_arm_an_outcome_or_free_text(unit, outbox, sink):
    trial = unit.draft(
        title="wordy title",
        arms=["placebex", "verumab"],
        sites=["paris"],
        blinding="double",
        outcome={"type": "binary", "success": "survivedz", "failure": "perishedz"},
        secondary_outcomes=[{"name": "bleedz", "type": "binary", "success": "no", "failure": "yes"}],
        monitoring={"looks": [0.5, 1]},
        rehearsal=True,
    )
    subscribe(trial, *LABELS)
    trial.become("open")
    trial.site.token = unit.new_token("site", site="*")
    code = trial.enroll("P1", "paris", age=41.0625)["code"]
    other = trial.manual("P2", "verumab", "paris")["code"]
    trial.record("P1", "survivedz")
    body(trial.report("P2", "yes", outcome="bleedz"), 201)
    trial.correct("P1", "perishedz", "survivedz")
    body(trial.deviate("P1", "treatment_received", code=other, reason="wordy"), 201)
    unblind(trial, "P1")
    trial.look(1, reason="wordy")
    body(trial.admin.post("/sites", {"name": "lyon"}), 201)
    body(trial.admin.post("/status", {"status": "paused", "reason": "wordy"}))
    outbox.send()
    assert sorted(headlines(sink)) == [
        "A deviation of P1 was recorded",
        "An outcome of P1 was corrected",
        "An outcome of P1 was recorded",
        "An outcome of P2 was recorded",
        "Look 1 was taken",
        "P1 was randomized",
        "P1 was unblinded in an emergency",
        "P2 was assigned by hand",
        "The site lyon was added",
        "The trial was opened",
        "The trial was paused",
    ]
    secrets = (
        f"placebex verumab survivedz perishedz bleedz wordy treatment 41.06 network chart {code} {other}"
    )
    for message in sink.messages:
        assert message["Subject"].startswith("[Rehearsal] ")
        assert [one for one in secrets.split() if one in message["Subject"] + text_of(message)] == []


def test_every_topic_is_a_type_of_event():
    assert set(TOPICS) <= set(EVENT_TYPES)


def test_a_site_hears_of_its_own_participants_and_of_the_trial(unit, outbox, sink):
    trial = unit.trial(sites=["Paris", "Lyon"])
    assert subscribe(trial, RANDOMIZED, "status_changed", site="paris")["site"] == "Paris"
    trial.enroll("L1", "lyon")
    trial.enroll("P1", "paris")
    unit.trial().enroll("elsewhere")
    trial.become("paused")
    outbox.send()
    assert headlines(sink) == ["The trial was paused", "P1 was randomized"]  # the urgent one first


def test_a_site_hears_of_its_own_pause_and_of_those_who_come_to_it(unit, outbox, sink):
    trial = unit.trial(sites=["Paris", "Lyon"])
    trial.enroll("P1", "lyon")
    for site in ("paris", "lyon"):
        subscribe(
            trial, "site_status_changed", "participant_transferred", email=f"{site}@example.org", site=site
        )
    with unit.service.changing(operator(), Action.MANAGE_TRIALS, trial.id) as change:
        change.record(
            ParticipantTransferred(participant="P1", site="Paris", previous_site="Lyon", reason="wordy")
        )
        change.record(SiteStatusChanged(site="Lyon", status="paused", reason="wordy"))
    outbox.send()
    assert headlines(sink, "paris@example.org") == ["P1 was transferred to Paris"]
    assert headlines(sink, "lyon@example.org") == ["The site Lyon was paused"]
    assert not any("wordy" in text_of(message) for message in sink.messages)


def test_several_senders_tell_each_event_once(unit, outbox, sink):
    trial = unit.trial()
    subscribe(trial, RANDOMIZED)
    with ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(sending(outbox.service, pulse=0.005))
        for number in range(25):
            trial.enroll(f"P{number}")
        sink.wait_for(TO, 25)
    outbox.send()
    assert sorted(headlines(sink)) == sorted(f"P{number} was randomized" for number in range(25))


def test_an_import_makes_one_message(unit, outbox, sink, monkeypatch):
    monkeypatch.setattr(messages, "MAX_NAMED", 5)
    trial, ids = unit.trial(), [f"P{number}" for number in range(12)]
    subscribe(trial, "outcome_recorded")
    for participant in ids:
        trial.enroll(participant)
    rows = "".join(f"{participant},dead\n" for participant in ids)
    body(trial.site.post("/outcomes/import", content=f"participant,outcome\n{rows}"))
    outbox.send()
    assert headlines(sink) == ["12 outcomes were recorded"]
    assert "- P3\n- P4\n- and 7 more\n" in text_of(sink.messages[0])


def test_past_the_hourly_limit_events_are_gathered_but_an_unblinding_is_not(unit, outbox, sink, monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_PER_HOUR", 2)
    trial = unit.trial()
    subscribe(trial, RANDOMIZED, "participant_unblinded")
    for number in range(5):
        trial.enroll(f"P{number}")
        outbox.send()
    unblind(trial, "P4")
    outbox.send()
    assert headlines(sink) == ["P0 was randomized", "P1 was randomized", "P4 was unblinded in an emergency"]
    outbox.skip_waits()
    outbox.send()
    assert headlines(sink)[3:] == ["3 participants were randomized"]
    assert "\n- P2\n- P3\n- P4\n\n" in text_of(sink.messages[3])


def test_overdue_outcomes_come_once_a_day(unit, outbox, sink):
    now = datetime.now(UTC)
    trial = unit.rehearsal_since(
        (now - timedelta(100)).isoformat(),
        sites=["paris", "lyon"],
        outcome={"type": "binary", "name": "day_28", "due_after_days": 28},
        secondary_outcomes=[
            {
                "name": "death",
                "type": "time_to_event",
                "better": "longer",
                "unit": "days",
                "due_after_days": 30,
            }
        ],
    )
    for participant, site, days in [
        ("LATE", "paris", 60),
        ("DONE", "paris", 50),
        ("FAR", "lyon", 45),
        ("NEW", "paris", 3),
    ]:
        trial.manual(participant, "control", site, assigned_at=(now - timedelta(days)).isoformat())
    trial.record("DONE", "success")
    body(trial.report("DONE", {"time": 5, "event": False}, outcome="death"), 201)
    subscribe(trial, "outcomes_overdue", site="paris")
    quiet = subscribe(unit.trial(), "outcomes_overdue", email="quiet@example.org")
    assert "due_after_days" in quiet["warnings"][-1]
    outbox.send()
    trial.enroll("NEWER", "paris")
    outbox.send()
    (message,) = sink.messages
    due = now - timedelta(32)
    assert headlines(sink) == ["3 outcomes are overdue"]
    listed = [line for line in text_of(message).splitlines() if line.startswith("- ")]
    assert listed == [f"- LATE (paris): day_28, due on {due.day} {due:%b %Y}", "- Late follow-up at paris: 2"]
    outbox.sql("UPDATE subscriptions SET last_digest = last_digest - 1")
    outbox.send()
    assert len(sink.messages) == 2


def test_unsubscribing_drops_what_waits_and_both_steps_are_logged(unit, outbox, sink):
    trial = unit.trial()
    made = subscribe(trial, RANDOMIZED)
    again = body(trial.admin.post("/subscriptions", {"email": TO.upper(), "events": [RANDOMIZED] * 2}))
    assert [again["id"]] == [one["id"] for one in trial.admin.everything("/subscriptions")] == [made["id"]]
    trial.enroll("P1")
    dispatch.dispatch(outbox.service)
    refusal(unit.trial().admin.request("DELETE", f"/subscriptions/{made['id']}"), 404)
    for _ in range(2):
        assert body(trial.admin.request("DELETE", f"/subscriptions/{made['id']}"))["ended_at"]
    trial.enroll("P2")
    outbox.send()
    assert (sink.messages, trial.admin.everything("/subscriptions")) == ([], [])
    log = unit.caller("auditor", trial.id).everything("/audit")
    told = [(one["type"], one["data"]["recipient"]) for one in log if "subscription" in one["data"]]
    assert told == [("subscription_created", TO), ("subscription_ended", TO)]


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"url": "http://127.0.0.1/hook", "events": [RANDOMIZED]}, "sends no webhooks"),
        ({"email": "a@b.org, c@d.org", "events": [RANDOMIZED]}, "not one e-mail address"),
        ({"email": TO, "events": []}, "at least one"),
        ({"email": TO, "events": ["randomised"]}, RANDOMIZED),
        ({"email": TO, "events": ["arm_closed"]}, "interim results"),
        ({"email": TO, "events": ["follow_up_extended"]}, "no event"),
        ({"email": TO, "events": [RANDOMIZED], "site": "rome"}, "site: 'rome'"),
    ],
)
def test_refusals(unit, request_, words):
    trial = unit.trial()
    assert words in refusal(trial.admin.post("/subscriptions", request_), 422)
    assert trial.admin.everything("/subscriptions") == []


def test_a_failure_shows_in_the_console_and_can_be_tried_again(unit, outbox, sink):
    trial = unit.trial()
    admin, page = signed_in(unit, "admin"), f"/trials/{trial.id}/mail"
    assert "choose at least one" in page_text(admin.post(page, email=TO))
    assert f"{TO} is now subscribed" in page_text(
        admin.post(page, email=TO, events=[RANDOMIZED, "look_taken"])
    )
    trial.enroll("P1")
    outbox.queue("invited@example.org", words="secret-link")
    sink.refusal = "550 No such user"
    outbox.send()
    assert "1 message could not be sent" in page_text(admin.get(f"/trials/{trial.id}/overview"))
    assert "1 failed The mail server refused this address (code 550)" in page_text(admin.get(page))
    assert "invited@example.org" in (shown := admin.get("/mail").text)
    assert "secret-link" not in shown
    limited = signed_in(unit, "admin", trial.id)
    assert "invited@" not in limited.get("/mail").text
    assert limited.post("/mail").status_code == 403
    assert 'urnwise_deliveries{status="failed"} 2' in unit.caller("admin", prefix="").get("/metrics").text

    sink.refusal = None
    (made,) = trial.admin.everything("/subscriptions")
    admin.post(f"{page}/{made['id']}/retry")
    admin.post("/mail")
    outbox.send()
    assert (headlines(sink), len(sink.messages)) == (["P1 was randomized"], 2)
    assert body(trial.admin.get("/notices"))["items"] == []
    assert "Nobody is subscribed" in page_text(admin.post(f"{page}/{made['id']}/end"))
