"""Subscribing and unsubscribing, and what an admin sees of the deliveries."""

import secrets
from datetime import datetime
from typing import Any

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor
from app.audit.events import DeliveriesRetried, SubscriptionCreated, SubscriptionEnded
from app.common.errors import InvalidInput, NotFound, quoted
from app.common.mail import MailAddress, fold_email
from app.common.model import Model
from app.common.paging import Paging, TrialPage, TrialScoped, split
from app.common.text import Name
from app.common.times import now
from app.outbox.topics import LABELS, checked_topics
from app.spec.trial import EVERY_SITE
from app.store import deliveries, events, subscriptions, users
from app.store.subscriptions import OVERDUE, SubscriptionRow
from app.trials.service import Service, TrialView

MAX_SUBSCRIPTIONS = 500  # live ones in a trial
NO_MAIL = "No mail server is set up, so nothing is sent yet. The operator must set URNWISE_SMTP_URL."
_LEFT = "{} no longer has a role in this trial, and still gets its messages."
_NEVER_DUE = "No outcome of this trial has a due date (due_after_days), so none can become overdue."


class SubscriptionRequest(Model):
    email: MailAddress
    events: list[str] = Field(
        max_length=100,
        fail_fast=True,
        description=f"Types of audit event, or `{OVERDUE}` for a daily digest",
        json_schema_extra={"items": {"type": "string", "enum": [*LABELS]}, "minItems": 1},
    )
    site: Name | None = Field(None, description="Leaves out the participants of other sites")

    @model_validator(mode="before")
    @classmethod
    def _no_webhooks(cls, document: Any) -> Any:
        if isinstance(document, dict) and "url" in document:
            raise InvalidInput("url", "this version sends no webhooks; give `email` instead")
        return document


class Subscription(TrialScoped):
    id: str
    email: str
    events: list[str]
    site: str | None
    created_at: datetime
    ended_at: datetime | None
    waiting: int = Field(description="Messages that are still to be sent, or to be tried again")
    failed: int = Field(description="Messages that were given up in the last 30 days")
    error: str | None = Field(description="Why the latest of these messages could not be sent")
    last_sent_at: datetime | None = Field(description="Within the last 30 days")
    warnings: list[str]


def subscribe(
    service: Service, actor: Actor, trial: str, request: SubscriptionRequest
) -> tuple[Subscription, bool]:
    """And whether it is new: the same request again changes nothing."""
    with service.reading(actor, Action.MANAGE_SUBSCRIPTIONS, trial) as view:
        topics, connection = checked_topics(request.events), view.connection
        site = (
            None
            if request.site in (None, EVERY_SITE)
            else view.trial.site_choices.label("site", request.site)
        )
        chain = events.lock_service_log(connection)
        live = subscriptions.of_trial(connection, trial)
        for row in live:
            if (row.recipient.lower(), set(row.events), row.site) == (
                request.email.lower(),
                set(topics),
                site,
            ):
                return _reply(view, row), False
        if len(live) >= MAX_SUBSCRIPTIONS:
            raise InvalidInput("", f"A trial can have {MAX_SUBSCRIPTIONS} subscriptions. End one first.")
        row = SubscriptionRow(
            id=secrets.token_hex(8),
            number=chain.events + 1,
            trial=trial,
            channel="email",
            recipient=request.email,
            events=topics,
            site=site,
            created_at=now(),
            last_event=view.row.events,
        )
        subscriptions.add(connection, row)
        SubscriptionCreated(**_logged(row)).record(connection, chain, actor.logged())
        return _reply(view, row), True


def list_subscriptions(service: Service, actor: Actor, trial: str, paging: Paging) -> TrialPage[Subscription]:
    with service.reading(actor, Action.MANAGE_SUBSCRIPTIONS, trial) as view:
        (after,) = paging.numbers()
        rows = subscriptions.of_trial(view.connection, trial, after)
        rows, cursor = split(rows, paging.limit, lambda row: row.number)
        return TrialPage(
            items=[_reply(view, row) for row in rows], next=cursor, rehearsal=view.trial.rehearsal
        )


def unsubscribe(service: Service, actor: Actor, trial: str, id: str) -> Subscription:
    with service.reading(actor, Action.MANAGE_SUBSCRIPTIONS, trial) as view:
        connection = view.connection
        chain = events.lock_service_log(connection)
        row = _find(connection, trial, id)
        if row.ended_at is None:
            row.ended_at = now()
            subscriptions.change(connection, id, ended_at=row.ended_at)
            deliveries.cancel(connection, id)
            SubscriptionEnded(**_logged(row)).record(connection, chain, actor.logged())
        return _reply(view, row)


def retry(service: Service, actor: Actor, trial: str, id: str) -> Subscription:
    """Whatever could not be sent is tried again at once."""
    with service.reading(actor, Action.MANAGE_SUBSCRIPTIONS, trial) as view:
        row = _find(view.connection, trial, id)
        _retry(view.connection, actor, trial, id)
        return _reply(view, row)


def account_mail_problems(service: Service, actor: Actor) -> list[deliveries.DeliveryProblem]:
    """The invitations and password resets that could not be sent. They belong to no one trial."""
    actor.require(Action.MANAGE_SUBSCRIPTIONS)
    if not actor.covers(None):
        return []
    with service.database.transaction() as connection:
        return deliveries.problems(connection, None)


def retry_account_mail(service: Service, actor: Actor) -> None:
    actor.require(Action.MANAGE_SUBSCRIPTIONS)
    actor.require_trial(None)
    with service.database.transaction() as connection:
        _retry(connection, actor, None, None)


def _retry(connection: Connection, actor: Actor, trial: str | None, subscription: str | None) -> None:
    chain = events.lock_service_log(connection)
    if count := deliveries.retry(connection, subscription):
        retried = DeliveriesRetried(subscription=subscription, trial=trial, count=count)
        retried.record(connection, chain, actor.logged())


def _find(connection: Connection, trial: str, id: str) -> SubscriptionRow:
    row = subscriptions.find(connection, id)
    if row is None or row.trial != trial:
        raise NotFound(f"There is no subscription with the id {quoted(id)} in this trial.")
    return row


def _logged(row: SubscriptionRow) -> dict[str, Any]:
    facts = {"trial": row.trial, "recipient": row.recipient, "events": row.events, "site": row.site}
    return {"subscription": row.id, **facts}


def _has_left(connection: Connection, row: SubscriptionRow) -> bool:
    grants = users.grants_of_address(connection, fold_email(row.recipient))
    here = [grant for grant in grants if grant.trial in (None, row.trial)]
    return row.ended_at is None and bool(here) and all(grant.ended_at for grant in here)


def _reply(view: TrialView, row: SubscriptionRow) -> Subscription:
    backlog = deliveries.backlog(view.connection, row.id)
    never_due = OVERDUE in row.events and all(one.due_after_days is None for one in view.trial.outcomes)
    warnings = {
        NO_MAIL: not view.service.sends_mail,
        _NEVER_DUE: never_due,
        _LEFT.format(row.recipient): _has_left(view.connection, row),
    }
    return Subscription(
        rehearsal=view.trial.rehearsal,
        id=row.id,
        email=row.recipient,
        events=row.events,
        site=row.site,
        created_at=row.created_at,
        ended_at=row.ended_at,
        warnings=[words for words, holds in warnings.items() if holds],
        **backlog._asdict(),
    )
