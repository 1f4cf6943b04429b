import pytest

from tests.support.mail import Outbox


@pytest.fixture
def outbox(service, sink):
    made = Outbox(sink.serving(service))
    made.sql("DELETE FROM deliveries")
    made.sql("UPDATE subscriptions SET ended_at = now()")
    return made
