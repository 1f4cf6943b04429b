"""Sends what is due, in a thread of its own. Any number of senders may share one database."""

import json
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic

from app.common.errors import Unavailable
from app.outbox.mail import Mail, NotDelivered, send_mail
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
    _tidied_at: float = -math.inf

    def run(self) -> None:
        failing = False
        while not self.stopping.is_set():
            try:
                self._tidy()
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
        key, server = self.service.master_key, self.service.mail_server
        assert server is not None
        assert delivery.encrypted is not None
        if not key.opens(delivery.encrypted):
            raise NotDelivered("The sender lacks the newest master key. Restart every `serve` and `worker`.")
        mail = Mail(**json.loads(key.decrypt(delivery.encrypted)))
        send_mail(server, delivery.id, delivery.recipient, mail, self.timeout)
        return True

    def _tidy(self) -> None:
        if monotonic() - self._tidied_at > _TIDY_SECONDS:
            with self.service.database.transaction() as connection:
                deliveries.forget_old(connection)
            self._tidied_at = monotonic()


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
