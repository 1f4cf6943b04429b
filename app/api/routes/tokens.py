from typing import Annotated

from fastapi import Query

from app.accounts import tokens
from app.accounts.permissions import Action
from app.accounts.tokens import IssuedToken, TokenReply, TokenRequest
from app.api.guard import Caller, TheService, needs, router
from app.common.paging import Page, Paging

routes = router("Tokens", "/v1/tokens")


@routes.post("", status_code=201, **needs(Action.MANAGE_TOKENS, 413))
def issue_token(service: TheService, caller: Caller, request: TokenRequest) -> IssuedToken:
    """An admin issues admin, site and auditor tokens; a statistician the roles that see arms."""
    return tokens.issue_token(service, caller, request)


@routes.get("", **needs(Action.MANAGE_TOKENS))
def list_tokens(service: TheService, caller: Caller, paging: Annotated[Paging, Query()]) -> Page[TokenReply]:
    """The tokens that the caller manages, without their secrets."""
    return tokens.list_tokens(service, caller, paging)


@routes.get("/{id}", **needs(Action.MANAGE_TOKENS, 404))
def read_token(service: TheService, caller: Caller, id: str) -> TokenReply:
    """One token, without its secret."""
    return tokens.read_token(service, caller, id)


@routes.delete("/{id}", **needs(Action.MANAGE_TOKENS, 404))
def revoke_token(service: TheService, caller: Caller, id: str) -> TokenReply:
    """The token stops working at once. Its record stays."""
    return tokens.revoke_token(service, caller, id)
