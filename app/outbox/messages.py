"""The words of a delivery. They are made as it is sent, so that the queue holds no participant's id."""

import json
from collections import Counter
from collections.abc import Sequence

from sqlalchemy import Connection

from app.common.times import when
from app.outbox.dispatch import filter_for
from app.outbox.mail import Mail, NotDelivered
from app.outbox.topics import TOPICS
from app.protocol.trial import Trial
from app.store import due, events, subscriptions
from app.store.deliveries import DeliveryRow
from app.store.subscriptions import OVERDUE, SubscriptionRow
from app.trials.service import Service, find_trial

MAX_NAMED = 200  # participants in one message
Words = tuple[str, list[str]]  # a headline, and the lines below it


def mail_of(service: Service, delivery: DeliveryRow) -> Mail | None:
    """None if there is nothing to say."""
    if delivery.subscription is None:
        return _decrypted(service, delivery.encrypted or b"")
    with service.database.transaction() as connection:
        subscription = subscriptions.find(connection, delivery.subscription)
        assert subscription is not None
        row = find_trial(connection, subscription.trial)
        trial = service.definition(connection, row)
        if delivery.topic == OVERDUE:
            schedule = due.OutcomeSchedule(trial, service.time_in(trial), locked=row.status == "locked")
            words = _overdue(list(due.overdue(connection, schedule, site=subscription.site)))
        else:
            words = _of_events(connection, subscription, delivery)
    return None if words is None else _framed(service, trial, *words)


def _decrypted(service: Service, encrypted: bytes) -> Mail:
    if not service.master_key.opens(encrypted):
        raise NotDelivered("The sender lacks the newest master key. Restart every `serve` and `worker`.")
    return Mail(**json.loads(service.master_key.decrypt(encrypted)))


def _framed(service: Service, trial: Trial, headline: str, lines: list[str]) -> Mail:
    mark = "[Rehearsal] " if trial.rehearsal else ""
    paragraphs = [
        "This trial is a rehearsal. It has no real patients." if trial.rehearsal else "",
        f"{headline}.",
        "\n".join([f"Trial: {trial.id}", *lines]),
        f"Open the trial: {service.public_url}/trials/{trial.id}" if service.public_url else "",
        "Urnwise sent this because an admin of the trial subscribed your address.\n"
        "To stop these messages, ask that admin.",
    ]
    return Mail(f"{mark}[{trial.id}] {headline}", "\n\n".join(filter(None, paragraphs)) + "\n")


def _of_events(connection: Connection, subscription: SubscriptionRow, delivery: DeliveryRow) -> Words | None:
    topic, wanted = TOPICS[delivery.topic], filter_for(subscription, delivery.topic)
    span = (delivery.first_event or 0) - 1, delivery.last_event or 0
    found = events.page(connection, subscription.trial, wanted, *span, MAX_NAMED)
    found = [event.model_copy(update={"sealed": None}) for event in found]
    if not found:
        return None
    first = found[0]
    if len(found) == 1:
        site = first.data.get("site") if topic.by_site else None
        facts = {"Participant": first.participant, "Site": site, "Time": when(first.at)}
        facts["Event in the audit log"] = str(first.number)
        return topic.headline(first), [f"{name}: {value}" for name, value in facts.items() if value]
    count = len(events.numbers(connection, subscription.trial, wanted, *span))
    named = [_placed(event.participant, event.data.get("site")) for event in found]
    return f"{count:,} {topic.many}", [f"The first of them: {when(first.at)}", "", *_list(named, count)]


def _overdue(found: list[due.OverdueOutcome]) -> Words | None:
    if not found:
        return None
    # To name those whose follow-up is late would say who has had no event.
    followed = Counter(one.site for one in found if one.outcome.grows)
    late = sorted((one for one in found if not one.outcome.grows), key=lambda one: one.due_at)
    named = [
        f"{_placed(one.participant, one.site)}: {one.outcome.key}, due on {one.due_at.day} {one.due_at:%b %Y}"
        for one in late[:MAX_NAMED]
    ]
    counts = [
        f"- Late follow-up{f' at {site}' if site else ''}: {count:,}"
        for site, count in sorted(followed.items(), key=str)
    ]
    lines = ["", *_list(named, len(late)), *counts, "", 'A site finds its whole list under "Outcomes due".']
    return f"{len(found):,} {'outcome is' if len(found) == 1 else 'outcomes are'} overdue", lines


def _placed(participant: str | None, site: str | None) -> str:
    return f"{participant} ({site})" if site else f"{participant}"


def _list(named: Sequence[str], count: int) -> list[str]:
    more = [f"- and {count - len(named):,} more"] if count > len(named) else []
    return [*(f"- {line}" for line in named), *more]
