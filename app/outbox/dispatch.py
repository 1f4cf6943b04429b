"""Turns committed events into deliveries. It only reads the log, so a change to a trial never waits for it."""

from datetime import date, timedelta

from sqlalchemy import Connection

from app.common.times import now
from app.outbox.topics import TOPICS
from app.store import deliveries, events, subscriptions
from app.store.events import EventFilter
from app.store.subscriptions import OVERDUE, SubscriptionRow
from app.trials.service import Service, find_trial

MAX_PER_HOUR = 300  # routine messages of one subscription; further events share a message
MAX_IMPORTED = 10  # more events than this at once, of a type that a file can bring, share a message
GATHERING = timedelta(minutes=15)


def dispatch(service: Service) -> None:
    """A subscription moves on in the transaction that adds its deliveries, so none is lost or doubled."""
    today = now().date()
    with service.database.transaction() as connection:
        behind = subscriptions.behind(connection, today)
    for id in behind:
        with service.database.transaction() as connection:
            if row := subscriptions.take(connection, id):
                _catch_up(connection, row, today)


def filter_for(row: SubscriptionRow, topic: str) -> EventFilter:
    return EventFilter([topic], site=row.site if TOPICS[topic].by_site else None)


def _catch_up(connection: Connection, row: SubscriptionRow, today: date) -> None:
    end = find_trial(connection, row.trial).events
    for topic in row.events:
        if topic in TOPICS:
            if numbers := events.numbers(connection, row.trial, filter_for(row, topic), row.last_event, end):
                _queue(connection, row, topic, numbers)
        elif row.last_digest != today and not deliveries.is_waiting(connection, row.id, OVERDUE):
            deliveries.add(connection, row.channel, row.recipient, OVERDUE, subscription=row.id)
    subscriptions.change(connection, row.id, last_event=end, last_digest=today)


def _queue(connection: Connection, row: SubscriptionRow, name: str, numbers: list[int]) -> None:
    topic, spans, wait = TOPICS[name], [(number, number) for number in numbers], timedelta(0)
    if topic.many:
        if deliveries.extend(connection, row.id, name, numbers[-1]):
            return
        room = MAX_PER_HOUR - deliveries.routine_since(connection, row.id, timedelta(hours=1))
        if len(numbers) > (min(room, MAX_IMPORTED) if topic.imported else room):
            spans, wait = [(numbers[0], numbers[-1])], GATHERING if room <= 0 else wait
    for first, last in spans:
        deliveries.add(
            connection,
            row.channel,
            row.recipient,
            name,
            urgent=not topic.many,
            wait=wait,
            subscription=row.id,
            first_event=first,
            last_event=last,
        )
