from tests.outbox.test_subscriptions import RANDOMIZED, headlines, subscribe
from tests.support.client import body


def test_a_message_that_is_sent_after_a_redaction_has_the_new_id(unit, outbox, sink):
    trial = unit.trial()
    subscribe(trial, RANDOMIZED)
    trial.enroll("Ada Thistledown")
    body(
        trial.admin.post(
            "/redactions", {"participant": "Ada Thistledown", "new_id": "P1", "reason": "a name"}
        ),
        201,
    )
    outbox.send()
    assert headlines(sink) == ["P1 was randomized"]
    assert "Thistledown" not in f"{sink.messages[0]} {outbox.sql('SELECT * FROM deliveries')}"
