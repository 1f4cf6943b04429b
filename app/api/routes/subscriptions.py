from typing import Annotated, Any

from fastapi import Query, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common.paging import Paging, TrialPage
from app.outbox import subscriptions
from app.outbox.subscriptions import Subscription, SubscriptionRequest

routes = router("Subscriptions", "/v1/trials/{trial}/subscriptions")
_AGAIN: dict[int, Any] = {200: {"model": Subscription, "description": "It exists already"}}


@routes.post("", status_code=201, **needs(Action.MANAGE_SUBSCRIPTIONS, 404, 413, responses=_AGAIN))
def subscribe(
    service: TheService, caller: Caller, trial: str, request: SubscriptionRequest, response: Response
) -> Subscription:
    """Mails an address about events from now on. No message holds an arm, an outcome or free text."""
    subscription, new = subscriptions.subscribe(service, caller, trial, request)
    response.status_code = 201 if new else 200
    return subscription


@routes.get("", **needs(Action.MANAGE_SUBSCRIPTIONS, 404))
def list_subscriptions(
    service: TheService, caller: Caller, trial: str, paging: Annotated[Paging, Query()]
) -> TrialPage[Subscription]:
    """Those that have not ended, each with the state of its messages."""
    return subscriptions.list_subscriptions(service, caller, trial, paging)


@routes.delete("/{id}", **needs(Action.MANAGE_SUBSCRIPTIONS, 404))
def unsubscribe(service: TheService, caller: Caller, trial: str, id: str) -> Subscription:
    """Ends a subscription, and drops its messages that were not sent."""
    return subscriptions.unsubscribe(service, caller, trial, id)


@routes.post("/{id}/retry", **needs(Action.MANAGE_SUBSCRIPTIONS, 404))
def retry_subscription(service: TheService, caller: Caller, trial: str, id: str) -> Subscription:
    """Tries again, at once, each message that could not be sent."""
    return subscriptions.retry(service, caller, trial, id)
