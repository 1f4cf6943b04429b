"""The queue: what waits, what is tried again, and what is sent once."""

import re
from contextlib import ExitStack, suppress
from datetime import timedelta

from fastapi.testclient import TestClient

from app.api.application import create_application
from app.outbox.sender import sending, wait_after
from app.store import deliveries
from tests.support.client import Unit, body
from tests.support.mail import text_of
from tests.support.people import Person, address, grant

TO = "nurse@example.org"
LINK = "https://trials.example.org/invitation#secret-link"


def test_mail_is_sent_only_after_its_commit(outbox, sink):
    with suppress(KeyError), outbox.service.database.transaction() as connection:
        outbox.service.queue_mail(connection, TO, "Never", "sent")
        outbox.send()
        raise KeyError
    outbox.queue(TO, "Welcome", f"{LINK}\n")
    outbox.send()
    assert [(message["Subject"], text_of(message)) for message in sink.messages] == [("Welcome", f"{LINK}\n")]


def test_a_link_is_never_readable(outbox, sink, caplog):
    outbox.queue(TO, words=LINK)
    sink.refusal = f"451 We doubt {LINK}"
    outbox.send()
    (row,) = outbox.sql("SELECT * FROM deliveries")
    assert "code 451" in row.error
    assert "code 451" in caplog.text
    assert "secret-link" not in f"{row}{caplog.text}"
    sink.refusal = None
    outbox.skip_waits()
    outbox.send()
    assert outbox.sql("SELECT status, encrypted, error FROM deliveries") == [("sent", None, None)]


def test_an_invitation_arrives_with_a_link_that_works(unit, outbox, sink):
    request = {"email": (to := address()), "name": "Zoë", "grants": [grant("site", unit.trial())]}
    with TestClient(create_application(outbox.service)) as client:
        invited = body(Unit(client, outbox.service).caller("admin").post("/users", request), 201)
    outbox.send()
    (link,) = re.findall(r"https://trials\.example\.org/\S+", text_of(sink.to(to)[0]))
    assert invited["link"] is None
    assert Person(unit, invited).accept(link).get("/trials").url.path.startswith("/trials")


def test_waits_grow_while_the_server_is_down(outbox, sink):
    sink.stop()
    outbox.queue(TO)
    for seconds in (5, 10, 20):
        outbox.skip_waits()
        ((before,),) = outbox.sql("SELECT now()")
        outbox.send()
        ((due, after),) = outbox.sql("SELECT due_at, now() FROM deliveries")
        assert before <= due - timedelta(seconds=seconds) <= after
    assert wait_after(1000) == timedelta(minutes=15)
    sink.start()
    outbox.skip_waits()
    outbox.send()
    assert len(sink.messages) == 1


def test_giving_up(outbox, sink):
    sink.refusal = "550 No such user"
    outbox.queue(TO)
    outbox.send()
    sink.refusal = "451 Later"
    outbox.queue(TO)
    outbox.sql("UPDATE deliveries SET give_up_at = now() WHERE status = 'waiting'")
    outbox.send()
    assert outbox.sql("SELECT status, attempts FROM deliveries") == [("failed", 1)] * 2


def test_what_a_dead_sender_held_is_sent_when_its_lease_ends(outbox, sink):
    outbox.queue(TO)
    with outbox.service.database.transaction() as connection:
        assert deliveries.claim(connection, ["email"], timedelta(minutes=1))
    outbox.send()
    assert not sink.messages
    outbox.skip_waits()
    outbox.send()
    assert len(sink.messages) == 1


def test_three_senders_send_each_message_once(outbox, sink):
    for number in range(30):
        outbox.queue(TO, str(number))
    with ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(sending(outbox.service, pulse=0.01))
        sink.wait_for(TO, 30)
    assert sorted(int(message["Subject"]) for message in sink.messages) == list(range(30))
