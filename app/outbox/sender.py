"""Sends what is due, in a thread of its own. Any number of senders may share one database."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic
from urllib.parse import urlsplit

from app.common.errors import Unavailable
from app.outbox.dispatch import dispatch
from app.outbox.mail import NotDelivered, send_mail
from app.outbox.messages import mail_of
from app.store import deliveries
from app.store.deliveries import DeliveryRow
from app.trials.service import Service

log = logging.getLogger("urnwise")
FIRST_WAIT = timedelta(seconds=5)
LONGEST_WAIT = timedelta(minutes=15)
_TIDY_SECONDS = 3600
_STOP_SECONDS = 5


def wait_after(attempts: int) -> timedelta:
    return min(FIRST_WAIT * (1 << min(attempts - 1, 20)), LONGEST_WAIT)


@dataclass
class Sender:
    service: Service
    timeout: float = 30  # seconds for one attempt. Its lease is twice as long
    pulse: float = 1  # seconds between looks at the queue
    stopping: threading.Event = field(default_factory=threading.Event)
    _dispatched_at: float = -math.inf
    _tidied_at: float = -math.inf

    def run(self) -> None:
        failing = False
        while not self.stopping.is_set():
            try:
                self._fill_queue()
                worked, failing = self.send_one(), False
            except Exception as error:  # nothing would start this thread again
                if not failing and isinstance(error, Unavailable):
                    log.warning("The sender is waiting for the database: %s", error.operator_detail)
                elif not failing:
                    log.exception("The sender failed, and will try again")
                worked, failing = False, True
            if not worked:
                self.stopping.wait(self.pulse)

    def send_one(self) -> bool:
        """False if nothing is due. No transaction is open while the other side is awaited."""
        database = self.service.database
        with database.transaction() as connection:
            delivery = deliveries.claim(connection, ["email"], timedelta(seconds=2 * self.timeout))
        if delivery is None:
            return False
        try:
            sent = self._send(delivery)
        except NotDelivered as failure:
            log.warning("Delivery %s failed at attempt %d: %s", delivery.id, delivery.attempts, failure)
            wait = None if failure.final else wait_after(delivery.attempts)
            with database.transaction() as connection:
                deliveries.postpone(connection, delivery, str(failure), wait)
        else:
            with database.transaction() as connection:
                deliveries.finish(connection, delivery, "sent" if sent else "cancelled")
        return True

    def _send(self, delivery: DeliveryRow) -> bool:
        """False if there is nothing to say any more."""
        try:
            return self._send_mail(delivery)
        except (NotDelivered, Unavailable):
            raise
        except Exception:
            log.exception("Delivery %s met an internal error", delivery.id)
            raise NotDelivered("It met an internal error; see the service's log.") from None

    def _send_mail(self, delivery: DeliveryRow) -> bool:
        assert self.service.mail_server is not None
        if mail := mail_of(self.service, delivery):
            send_mail(self.service.mail_server, delivery.id, delivery.recipient, mail, self.timeout)
        return mail is not None

    def _fill_queue(self) -> None:
        if monotonic() - self._dispatched_at >= self.pulse:
            dispatch(self.service)
            self._dispatched_at = monotonic()
        if monotonic() - self._tidied_at > _TIDY_SECONDS:
            with self.service.database.transaction() as connection:
                deliveries.forget_old(connection)
            self._tidied_at = monotonic()


def mail_warnings(service: Service) -> Iterator[str]:
    server = service.mail_server
    if server and server.user and server.scheme == "smtp":
        yield "URNWISE_SMTP_URL sends its password unencrypted. Begin it with smtp+starttls:// or smtps://."
    if server and urlsplit(service.public_url or "").hostname in (None, "localhost", "127.0.0.1", "::1"):
        yield "Links in mail work only on this machine. Set URNWISE_PUBLIC_URL to the console's address."


@contextmanager
def sending(service: Service, pulse: float = 1) -> Iterator[None]:
    """Runs a sender meanwhile, if mail is set up."""
    if not service.sends_mail:
        yield
        return
    sender = Sender(service, pulse=pulse)
    thread = threading.Thread(target=sender.run, name="sender", daemon=True)
    thread.start()
    try:
        yield
    finally:
        sender.stopping.set()
        thread.join(_STOP_SECONDS)  # an attempt that takes longer is made again when its lease ends
