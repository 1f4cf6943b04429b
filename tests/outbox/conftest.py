import pytest
from sqlalchemy import text

from app.outbox.sender import Sender


class Outbox:
    """The service's sender, run by hand."""

    def __init__(self, service):
        self.service = service
        self.sender = Sender(service)

    def sql(self, statement, **values):
        with self.service.database.transaction() as connection:
            result = connection.execute(text(statement), values)
            return result.all() if result.returns_rows else None

    def queue(self, to, subject="Welcome", words="Open the link"):
        with self.service.database.transaction() as connection:
            self.service.queue_mail(connection, to, subject, words)

    def send(self):
        while self.sender.send_one():
            pass

    def skip_waits(self):
        self.sql("UPDATE deliveries SET due_at = now()")


@pytest.fixture
def outbox(service, sink):
    made = Outbox(sink.serving(service))
    made.sql("DELETE FROM deliveries")
    made.sql("UPDATE subscriptions SET ended_at = now()")
    return made
