from typing import Annotated

from fastapi import Query, Response

from app.accounts import users
from app.accounts.permissions import Action
from app.accounts.users import (
    GivenGrant,
    GrantQuery,
    GrantRequest,
    InvitedUser,
    PastGrant,
    UserGrant,
    UserReply,
    UserRequest,
)
from app.api.guard import Caller, TheService, needs, router
from app.common.paging import Page, Paging

routes = router("People", "/v1")
_HELD = "The person holds this already, and nothing was changed"


@routes.post(
    "/users",
    status_code=201,
    **needs(Action.MANAGE_USERS, 409, 413, responses={200: {"model": InvitedUser, "description": _HELD}}),
)
def invite_user(service: TheService, caller: Caller, request: UserRequest, response: Response) -> InvitedUser:
    """An admin gives the admin, site and auditor roles; a statistician those that see arms.

    An address that has an account keeps it, and gets the grants.
    """
    user, is_new = users.invite_user(service, caller, request)
    response.status_code = 201 if is_new else 200
    return user


@routes.get("/users", **needs(Action.MANAGE_USERS))
def list_users(service: TheService, caller: Caller, paging: Annotated[Paging, Query()]) -> Page[UserReply]:
    """The people who hold or held a role that the caller manages."""
    return users.list_users(service, caller, paging)


@routes.get("/users/{id}", **needs(Action.MANAGE_USERS, 404))
def read_user(service: TheService, caller: Caller, id: str) -> UserReply:
    """One person, with the grants that the caller manages."""
    return users.read_user(service, caller, id)


@routes.delete("/users/{id}", **needs(Action.MANAGE_USERS, 404))
def close_account(service: TheService, caller: Caller, id: str) -> UserReply:
    """The person's grants, sessions and links end at once and for good. The record stays."""
    return users.close_account(service, caller, id)


@routes.post("/users/{id}/invitations", status_code=201, **needs(Action.MANAGE_USERS, 404, 409))
def reset_account(service: TheService, caller: Caller, id: str) -> InvitedUser:
    """A new link, which replaces the password and the authenticator app when it is used."""
    return users.reset_account(service, caller, id)


@routes.post(
    "/users/{id}/grants",
    status_code=201,
    **needs(Action.MANAGE_USERS, 404, 409, 413, responses={200: {"model": GivenGrant, "description": _HELD}}),
)
def add_grant(
    service: TheService, caller: Caller, id: str, request: GrantRequest, response: Response
) -> GivenGrant:
    """Nobody has a blinded and an unblinded role in one trial, even one after the other."""
    grant, is_new = users.add_grant(service, caller, id, request)
    response.status_code = 201 if is_new else 200
    return grant


@routes.delete("/users/{id}/grants/{grant}", **needs(Action.MANAGE_USERS, 404))
def end_grant(service: TheService, caller: Caller, id: str, grant: str) -> UserGrant:
    """The role stops working at once. Its record stays."""
    return users.end_grant(service, caller, id, grant)


@routes.get("/grants", **needs(Action.READ_GRANTS))
def list_grants(
    service: TheService, caller: Caller, query: Annotated[GrantQuery, Query()]
) -> Page[PastGrant]:
    """Who held which role when, oldest first."""
    return users.list_grants(service, caller, query)
