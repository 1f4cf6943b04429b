"""Inviting people, managing their roles, and the list of who held which role when."""

from datetime import time

from fastapi import Response

from app.accounts import users
from app.accounts.permissions import Action
from app.accounts.teams import invite_team
from app.accounts.tokens import tokens_issued_by
from app.accounts.users import GrantQuery, GrantRequest, UserRequest
from app.common.errors import FieldError, InvalidInput
from app.common.paging import Paging
from app.web.context import RequestContext
from app.web.guard import Context, needs, router
from app.web.pages.tokens import scope_choices

routes = router("")
MANAGER = needs(Action.MANAGE_USERS)


def _grant(ctx: RequestContext) -> GrantRequest:
    return GrantRequest.parse(ctx.filled("role", "trial", "site"))


@routes.get("/people", **MANAGER)
def people(ctx: Context) -> Response:
    return ctx.page(
        "people/list.html", people=users.list_users(ctx.service, ctx.actor, ctx.parameters(Paging))
    )


@routes.get("/people/new", **MANAGER)
def invitation_form(ctx: Context) -> Response:
    return ctx.page("people/invite.html", team=False, **scope_choices(ctx))


@routes.post("/people/new", **MANAGER)
def invite(ctx: Context) -> Response:
    """No redirect, since a link is stored nowhere."""
    with ctx.attempt():
        request = UserRequest.parse({**ctx.filled("name", "email"), "grants": [_grant(ctx)]})
        try:
            invited, _ = users.invite_user(ctx.service, ctx.actor, request)
        except InvalidInput as error:
            faults = [
                FieldError(one.field.removeprefix("grants.0").lstrip("."), one.message)
                for one in error.faults
            ]
            raise InvalidInput.of(faults) from None
        return ctx.page("people/invited.html", people=[invited])
    return invitation_form(ctx)


@routes.get("/people/team", **MANAGER)
def team_form(ctx: Context) -> Response:
    return ctx.page("people/invite.html", team=True, **scope_choices(ctx))


@routes.post("/people/team", **MANAGER)
def invite_listed(ctx: Context) -> Response:
    with ctx.attempt():
        invited = invite_team(ctx.service, ctx.actor, ctx.typed("people"), _grant(ctx))
        return ctx.page("people/invited.html", people=invited)
    return team_form(ctx)


@routes.get("/people/{user}", **MANAGER)
def person(ctx: Context, user: str) -> Response:
    return ctx.page(
        "people/person.html",
        person=users.read_user(ctx.service, ctx.actor, user),
        issued=tokens_issued_by(ctx.service, ctx.actor, user),
    )


@routes.post("/people/{user}/end", **MANAGER)
def end_role(ctx: Context, user: str) -> Response:
    with ctx.attempt():
        ended = users.end_grant(ctx.service, ctx.actor, user, ctx.text("ending") or "")
        return ctx.redirect(f"/people/{user}", f"The {ended.role} role has ended.")
    return person(ctx, user)


@routes.post("/people/{user}/link", **MANAGER)
def send_link(ctx: Context, user: str) -> Response:
    with ctx.attempt():
        return ctx.page("people/invited.html", people=[users.reset_account(ctx.service, ctx.actor, user)])
    return person(ctx, user)


@routes.post("/people/{user}/close", **MANAGER)
def close(ctx: Context, user: str) -> Response:
    with ctx.attempt():
        if not ctx.text("sure"):
            raise InvalidInput("sure", "must be ticked")
        closed = users.close_account(ctx.service, ctx.actor, user)
        to_revoke = tokens_issued_by(ctx.service, ctx.actor, user)
        return ctx.redirect(
            f"/people/{user}" if to_revoke else "/people", f"The account of {closed.name} is closed."
        )
    return person(ctx, user)


@routes.get("/roles", **needs(Action.READ_GRANTS))
def role_history(ctx: Context) -> Response:
    found = None
    with ctx.attempt():
        query = ctx.parameters(
            GrantQuery, since=ctx.moment("since", time.min), until=ctx.moment("until", time.max)
        )
        found = users.list_grants(ctx.service, ctx.actor, query)
    return ctx.page("people/history.html", grants=found, trials=scope_choices(ctx)["trials"])
