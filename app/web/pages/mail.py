"""A trial's subscriptions, and the mail that could not be sent."""

from fastapi import Response

from app.accounts.permissions import Action
from app.common.paging import Paging
from app.outbox import subscriptions
from app.outbox.subscriptions import NO_MAIL, SubscriptionRequest
from app.outbox.topics import LABELS
from app.web.guard import Context, needs, router

routes = router("")
ADMIN = needs(Action.MANAGE_SUBSCRIPTIONS)
_RETRYING = "The messages are being tried again. Reload this page in a moment."


@routes.get("/trials/{trial}/mail", **ADMIN)
def subscription_list(ctx: Context, trial: str) -> Response:
    found = subscriptions.list_subscriptions(ctx.service, ctx.actor, trial, ctx.parameters(Paging))
    warnings = [] if ctx.service.sends_mail else [NO_MAIL]
    warnings += [warning for one in found.items for warning in one.warnings]
    return ctx.page("admin/subscriptions.html", found=found, labels=LABELS, warnings=dict.fromkeys(warnings))


@routes.post("/trials/{trial}/mail", **ADMIN)
def subscribe(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        request = SubscriptionRequest.parse(
            ctx.filled("email", "site") | {"events": ctx.form.getlist("events")}
        )
        made, new = subscriptions.subscribe(ctx.service, ctx.actor, trial, request)
        return ctx.redirect(ctx.at("mail"), f"{made.email} {'is now' if new else 'was already'} subscribed.")
    return subscription_list(ctx, trial)


@routes.post("/trials/{trial}/mail/{id}/end", **ADMIN)
def unsubscribe(ctx: Context, trial: str, id: str) -> Response:
    ended = subscriptions.unsubscribe(ctx.service, ctx.actor, trial, id)
    return ctx.redirect(ctx.at("mail"), f"The subscription of {ended.email} has ended.")


@routes.post("/trials/{trial}/mail/{id}/retry", **ADMIN)
def retry(ctx: Context, trial: str, id: str) -> Response:
    subscriptions.retry(ctx.service, ctx.actor, trial, id)
    return ctx.redirect(ctx.at("mail"), _RETRYING)


@routes.get("/mail", **ADMIN)
def account_mail(ctx: Context) -> Response:
    problems = subscriptions.account_mail_problems(ctx.service, ctx.actor)
    return ctx.page("admin/account_mail.html", problems=problems)


@routes.post("/mail", **ADMIN)
def retry_account_mail(ctx: Context) -> Response:
    subscriptions.retry_account_mail(ctx.service, ctx.actor)
    return ctx.redirect("/mail", _RETRYING)
