"""Issuing, checking and revoking tokens. Only a token's digest is stored."""

import secrets
from dataclasses import asdict
from datetime import datetime
from hashlib import sha256
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from app.accounts.permissions import ISSUES, SITE_ROLES, Action, Actor
from app.audit.events import EventType, record_in_service_log
from app.common.errors import InvalidInput, NotFound, NotSignedIn, WrongRole, WrongScope, listed, quoted
from app.common.model import Model
from app.common.paging import Page, Paging, split
from app.common.text import Name
from app.common.times import Moment, now, timestamp
from app.protocol.trial import TrialId
from app.spec.trial import EVERY_SITE
from app.store import events, tokens, trials
from app.store.chain import Chain
from app.store.tokens import Role, TokenRow
from app.trials.service import Service


class TokenRequest(Model):
    name: Name = Field(description="Who or what holds the token; the audit log shows it")
    role: Role
    trial: TrialId | None = Field(None, description="Limits the token to one trial")
    site: Name | None = Field(None, description="For site and pharmacy tokens: one site, or `*` for all")
    expires_at: Moment | None = None


class TokenReply(BaseModel):
    id: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None


class IssuedToken(TokenReply):
    token: str = Field(description="Shown only this once")


def authenticate(service: Service, token: str) -> Actor:
    with service.database.single() as connection:
        return actor_of(tokens.by_digest(connection, digest_of(token)))


def actor_of(row: TokenRow | None) -> Actor:
    if row is None:
        raise NotSignedIn("The token is not known. Check it, or ask for a new one.")
    if row.revoked_at is not None:
        raise NotSignedIn("The token was revoked. Ask for a new one.")
    if row.expires_at is not None and row.expires_at <= now():
        raise NotSignedIn("The token has expired. Ask for a new one.")
    return Actor(row.id, row.name, row.role, row.trial, row.site)


def digest_of(secret: str) -> bytes:
    # A fast hash is enough: the secret is 256 random bits, not a password.
    return sha256(secret.encode(errors="replace")).digest()


def issue_token(service: Service, actor: Actor, request: TokenRequest) -> IssuedToken:
    _require_issuer(actor, request)
    return issue_as_operator(service, actor, request)


def issue_token_once(service: Service, actor: Actor, request: TokenRequest, key: str) -> TokenReply:
    """An IssuedToken the first time. The same key again makes nothing, and gets that token without its secret."""
    _require_issuer(actor, request)
    token_id = digest_of(f"{actor.token_id} {key}").hex()[:16]
    with service.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        if earlier := tokens.find(connection, token_id):
            return TokenReply(**asdict(earlier))
        return _issue(service, connection, chain, actor, request, token_id)


def _require_issuer(actor: Actor, request: TokenRequest) -> None:
    actor.require(Action.MANAGE_TOKENS)
    if request.role not in ISSUES[actor.role]:
        issuer = next(role for role, issued in ISSUES.items() if request.role in issued)
        raise WrongRole(
            f"The {actor.role} role may not issue {request.role} tokens. "
            f"They come from the {issuer} role, or from `urnwise token create`."
        )
    if actor.trial not in (None, request.trial):
        raise WrongScope(
            f"This token issues tokens for the trial {quoted(actor.trial)} only; name it in `trial`."
        )


def issue_as_operator(service: Service, actor: Actor, request: TokenRequest) -> IssuedToken:
    """Any role, without asking who may: for those who already hold the database and the master key."""
    with service.database.transaction() as connection:
        return _issue(service, connection, events.lock_service_log(connection), actor, request)


def first_admin_token(service: Service, actor: Actor) -> IssuedToken | None:
    """An admin token, if this database has never had one."""
    with service.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        if tokens.page(connection, ["admin"], None, after=0, limit=1):
            return None
        return _issue(service, connection, chain, actor, TokenRequest(name="first admin", role="admin"))


def _issue(
    service: Service,
    connection: Connection,
    chain: Chain,
    actor: Actor,
    request: TokenRequest,
    token_id: str | None = None,
) -> IssuedToken:
    at, secret = now(), "uw_" + secrets.token_hex(32)
    if request.expires_at is not None and request.expires_at <= at:
        raise InvalidInput("expires_at", "is in the past")
    site = _site(service, connection, request)
    row = TokenRow(
        token_id or secrets.token_hex(8),
        chain.events + 1,
        request.name,
        request.role,
        request.trial,
        site,
        at,
        request.expires_at,
    )
    tokens.add(connection, row, digest_of(secret))
    _log(
        connection,
        chain,
        "token_created",
        actor,
        row,
        expires_at=row.expires_at and timestamp(row.expires_at),
    )
    return IssuedToken(**asdict(row), token=secret)


def _site(service: Service, connection: Connection, request: TokenRequest) -> str | None:
    if request.site is not None and request.role not in SITE_ROLES:
        raise InvalidInput("site", "only site and pharmacy tokens are limited to a site; leave it out")
    if request.trial is None:
        return request.site
    row = trials.find(connection, request.trial)
    if row is None:
        raise InvalidInput("trial", f"there is no trial {quoted(request.trial)}; define it first")
    trial = service.definition(connection, row)
    if request.site is None and trial.sites and request.role in SITE_ROLES:
        raise InvalidInput("site", f"is required; use one of {listed(trial.sites)}, or {EVERY_SITE} for all")
    if request.site in (None, EVERY_SITE):
        return request.site
    return trial.site_choices.label("site", request.site)


def list_tokens(service: Service, actor: Actor, paging: Paging) -> Page[TokenReply]:
    actor.require(Action.MANAGE_TOKENS)
    (after,) = paging.numbers()
    with service.database.transaction() as connection:
        rows = tokens.page(connection, actor.manages(), actor.trial, after, paging.limit + 1)
    rows, cursor = split(rows, paging.limit, lambda row: row.number)
    return Page(items=[TokenReply(**asdict(row)) for row in rows], next=cursor)


def read_token(service: Service, actor: Actor, token_id: str) -> TokenReply:
    with service.database.transaction() as connection:
        return TokenReply(**asdict(_managed(connection, actor, token_id)))


def revoke_token(service: Service, actor: Actor, token_id: str) -> TokenReply:
    with service.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        row = _managed(connection, actor, token_id)
        if row.revoked_at is None:
            row.revoked_at = now()
            tokens.revoke(connection, token_id, row.revoked_at)
            _log(connection, chain, "token_revoked", actor, row)
    return TokenReply(**asdict(row))


def _managed(connection: Connection, actor: Actor, token_id: str) -> TokenRow:
    actor.require(Action.MANAGE_TOKENS)
    row = tokens.find(connection, token_id)
    if row is None:
        raise NotFound(f"There is no token with the id {quoted(token_id)}.")
    if row.role not in actor.manages():
        raise WrongRole(f"The {actor.role} role may not manage {row.role} tokens. Ask an admin.")
    if actor.trial not in (None, row.trial):
        raise WrongScope(f"This token manages tokens of the trial {quoted(actor.trial)} only.")
    return row


def _log(
    connection: Connection, chain: Chain, type: EventType, actor: Actor, row: TokenRow, **more: Any
) -> None:
    fields = {"token_id": row.id, "name": row.name, "role": row.role, "trial": row.trial, "site": row.site}
    record_in_service_log(connection, chain, type, actor, **fields, **more)
