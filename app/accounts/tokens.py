"""Issuing, checking and revoking tokens. Only a token's digest is stored."""

import secrets
from dataclasses import asdict
from datetime import datetime
from hashlib import sha256
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor, works_at_site
from app.audit.events import RefusalCause, TokenCreated, TokenRevoked
from app.common.errors import InvalidInput, NotFound, NotSignedIn, listed, quoted
from app.common.model import Model
from app.common.paging import Page, Paging, split
from app.common.text import Name
from app.common.times import Moment, now, timestamp
from app.protocol.trial import TrialId
from app.spec.trial import EVERY_SITE
from app.store import events, tokens, trials
from app.store.chain import Chain
from app.store.storage import Storage
from app.store.tokens import Role, TokenRow


class TokenRequest(Model):
    name: Name = Field(description="Who or what holds the token; the audit log shows it")
    role: Role
    trial: TrialId | None = Field(None, description="Limits the token to one trial")
    site: Name | None = Field(None, description="For site and pharmacy tokens: one site, or `*` for all")
    expires_at: Moment | None = Field(None, description="Never later than the issuing token's own expiry")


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


class TokenEnded(NotSignedIn):
    """The token was once good, so its refusal can be logged under its name."""

    def __init__(self, actor: Actor, cause: RefusalCause, message: str) -> None:
        super().__init__(message)
        self.actor, self.cause = actor, cause


def authenticate(storage: Storage, token: str) -> Actor:
    with storage.database.single() as connection:
        return actor_of(tokens.by_digest(connection, digest_of(token)))


def actor_of(row: TokenRow | None) -> Actor:
    if row is None:
        raise NotSignedIn("The token is not known. Check it, or ask for a new one.")
    actor = Actor(row.id, row.name, row.role, row.trial, row.site)
    if row.revoked_at is not None:
        raise TokenEnded(actor, "token-revoked", "The token was revoked. Ask for a new one.")
    if row.expires_at is not None and row.expires_at <= now():
        raise TokenEnded(actor, "token-expired", "The token has expired. Ask for a new one.")
    return actor


def digest_of(secret: str) -> bytes:
    # A fast hash is enough: the secret is 256 random bits, not a password.
    return sha256(secret.encode(errors="replace")).digest()


def issue_token(storage: Storage, actor: Actor, request: TokenRequest) -> IssuedToken:
    actor.require_may_issue(request.role, request.trial)
    return issue_as_operator(storage, actor, request)


def issue_token_once(storage: Storage, actor: Actor, request: TokenRequest, key: str) -> TokenReply:
    """An IssuedToken the first time. The same key again makes nothing, and gets that token without its secret."""
    actor.require_may_issue(request.role, request.trial)
    token_id = digest_of(f"{actor.grant_id or actor.token_id} {key}").hex()[:16]
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        if earlier := tokens.find(connection, token_id):
            return TokenReply(**asdict(earlier))
        return _issue(storage, connection, chain, actor, request, token_id)


def issue_as_operator(storage: Storage, actor: Actor, request: TokenRequest) -> IssuedToken:
    """Any role, without asking who may: for those who already hold the database and the master key."""
    with storage.database.transaction() as connection:
        return _issue(storage, connection, events.lock_service_log(connection), actor, request)


def first_admin_token(storage: Storage, actor: Actor) -> IssuedToken | None:
    """An admin token, if this database has never had one."""
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        if tokens.page(connection, ["admin"], None, after=0, limit=1):
            return None
        return _issue(storage, connection, chain, actor, TokenRequest(name="first admin", role="admin"))


def _issue(
    storage: Storage,
    connection: Connection,
    chain: Chain,
    actor: Actor,
    request: TokenRequest,
    token_id: str | None = None,
) -> IssuedToken:
    at, secret = now(), "uw_" + secrets.token_hex(32)
    if request.expires_at is not None and request.expires_at <= at:
        raise InvalidInput("expires_at", "is in the past")
    site = checked_site(storage, connection, request.role, request.trial, request.site)
    issuer = tokens.find(connection, actor.token_id) if actor.token_id else None
    ends = [end for end in (request.expires_at, issuer and issuer.expires_at) if end]
    row = TokenRow(
        token_id or secrets.token_hex(8),
        chain.events + 1,
        request.name,
        request.role,
        request.trial,
        site,
        at,
        min(ends, default=None),
    )
    tokens.add(connection, row, digest_of(secret))
    expires_at = timestamp(row.expires_at) if row.expires_at else None
    TokenCreated(**_logged(row), expires_at=expires_at).record(connection, chain, actor.logged())
    return IssuedToken(**asdict(row), token=secret)


def checked_site(
    storage: Storage, connection: Connection, role: Role, trial_id: str | None, site: str | None
) -> str | None:
    """The site of a new token or grant, as its trial spells it."""
    if site is not None and not works_at_site(role):
        raise InvalidInput("site", "only the site and pharmacy roles are limited to a site; leave it out")
    if trial_id is None:
        return site
    row = trials.find(connection, trial_id)
    if row is None:
        raise InvalidInput("trial", f"there is no trial {quoted(trial_id)}; define it first")
    trial = storage.definition(connection, row)
    if site is None and trial.sites and works_at_site(role):
        raise InvalidInput("site", f"is required; use one of {listed(trial.sites)}, or {EVERY_SITE} for all")
    if site in (None, EVERY_SITE):
        return site
    return trial.site_choices.label("site", site)


def list_tokens(storage: Storage, actor: Actor, paging: Paging) -> Page[TokenReply]:
    actor.require(Action.MANAGE_TOKENS)
    (after,) = paging.numbers()
    with storage.database.transaction() as connection:
        rows = tokens.page(connection, actor.manages(), actor.trial, after, paging.limit + 1)
    rows, cursor = split(rows, paging.limit, lambda row: row.number)
    return Page(items=[TokenReply(**asdict(row)) for row in rows], next=cursor)


def read_token(storage: Storage, actor: Actor, token_id: str) -> TokenReply:
    with storage.database.transaction() as connection:
        return TokenReply(**asdict(_managed(connection, actor, token_id)))


def tokens_issued_by(storage: Storage, actor: Actor, holder_id: str) -> list[TokenReply]:
    """By this token or person, directly or through other tokens. They outlast the issuer, so no site is cut off."""
    actor.require(Action.MANAGE_TOKENS)
    family, found = {holder_id}, []
    with storage.database.transaction() as connection:
        for row, issuer in tokens.with_issuers(connection, actor.trial):
            if (issuer.get("token_id") or issuer.get("user_id")) in family:
                family.add(row.id)
                live = row.revoked_at is None and (row.expires_at is None or row.expires_at > now())
                if live and actor.manages_grant(row):
                    found.append(TokenReply(**asdict(row)))
    return found


def revoke_token(storage: Storage, actor: Actor, token_id: str) -> TokenReply:
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        row = _managed(connection, actor, token_id)
        if row.revoked_at is None:
            row.revoked_at = now()
            tokens.revoke(connection, token_id, row.revoked_at)
            TokenRevoked(**_logged(row)).record(connection, chain, actor.logged())
    return TokenReply(**asdict(row))


def _managed(connection: Connection, actor: Actor, token_id: str) -> TokenRow:
    actor.require(Action.MANAGE_TOKENS)
    row = tokens.find(connection, token_id)
    if row is None:
        raise NotFound(f"There is no token with the id {quoted(token_id)}.")
    actor.require_may_manage(row.role, row.trial)
    return row


def _logged(row: TokenRow) -> dict[str, Any]:
    return {"token_id": row.id, "name": row.name, "role": row.role, "trial": row.trial, "site": row.site}
