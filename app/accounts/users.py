"""Inviting people, giving and ending their roles, and closing their accounts.

Every change holds the lock of the service's log, so two that would clash cannot both pass their checks.
"""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, Field
from sqlalchemy import Connection

from app.accounts.links import send_invitation
from app.accounts.permissions import Action, Actor, is_waiting, on_opposite_sides
from app.accounts.tokens import checked_site
from app.audit.events import AccountClosed, GrantEnded, GrantGiven, UserInvited
from app.common.errors import Conflict, InvalidInput, NotFound, WrongRole, quoted
from app.common.mail import AccountAddress
from app.common.model import Model
from app.common.paging import Page, Paging, split
from app.common.text import Name
from app.common.times import now
from app.protocol.trial import TrialId
from app.store import events, links, sessions, tokens, trials, users
from app.store.chain import Chain
from app.store.storage import Storage
from app.store.tokens import Role
from app.store.users import GrantRow, UserRow

MAX_GRANTS = 200  # that one person holds at a time


class GrantRequest(Model):
    role: Role
    trial: TrialId | None = Field(
        None, description="Without it, the role holds in every trial, now and later"
    )
    site: Name | None = Field(None, description="For the site and pharmacy roles: one site, or `*` for all")


class UserRequest(Model):
    email: AccountAddress
    name: Name = Field(description="The audit log shows it")
    grants: list[GrantRequest] = Field(min_length=1, max_length=MAX_GRANTS, fail_fast=True)


class GrantReply(BaseModel):
    id: str
    role: Role
    trial: str | None
    site: str | None
    granted_at: datetime
    granted_by: str
    ended_at: datetime | None


class UserGrant(GrantReply):
    waiting: bool = Field(
        description="True if the account's link was shown to someone who could not give this role. "
        "The role works once the person has used a new link"
    )


class UserReply(BaseModel):
    id: str
    email: str
    name: str
    status: Literal["invited", "active", "closed"]
    authenticator: bool
    created_at: datetime
    closed_at: datetime | None
    grants: list[UserGrant] = Field(description="Those that the caller manages, with those that have ended")


class Invitation(BaseModel):
    mailed: bool = Field(False, description="Whether this request sent the person a link")
    link: str | None = Field(
        None, description="Where no mail is set up: the link to pass on, shown only this once"
    )


class InvitedUser(Invitation, UserReply):
    pass


class GivenGrant(Invitation, UserGrant):
    pass


class PastGrant(GrantReply):
    user_id: str
    name: str
    email: str


class GrantQuery(Paging):
    trial: TrialId | None = Field(None, description="Grants for this trial, and those for every trial")
    since: AwareDatetime | None = Field(None, description="Held at this time or later")
    until: AwareDatetime | None = Field(None, description="Held at this time or earlier")


@dataclass
class AccountChange:
    """One transaction on accounts. It does not ask whether the actor may give a role: the use cases below do."""

    storage: Storage
    connection: Connection
    chain: Chain
    actor: Actor
    by_mail: bool

    def invite(self, request: UserRequest, renew: bool = False) -> tuple[InvitedUser, bool]:
        """Also says whether anything is new. An address that has an account keeps it, and its name."""
        known = users.by_email(self.connection, request.email)
        user, added = known or self._add_user(request), []
        for position, wanted in enumerate(request.grants):
            try:
                grant, is_new = self.grant(user, wanted)
            except InvalidInput as error:
                raise error.under(f"grants.{position}") from None
            added += [grant] if is_new else []
        due = known is None or (renew and not user.has_signed_up)
        sent = self.send_link(user) if due else self.send_link_if_waiting(user, added)
        return InvitedUser(**vars(self.reply(user)), **vars(sent)), bool(added)

    def _add_user(self, request: UserRequest) -> UserRow:
        user = UserRow(secrets.token_hex(8), self.chain.events + 1, request.email, request.name, now())
        users.add(self.connection, user)
        invited = UserInvited(user_id=user.id, name=user.name, email=user.email)
        invited.record(self.connection, self.chain, self.actor.logged())
        return user

    def grant(self, user: UserRow, request: GrantRequest) -> tuple[GrantRow, bool]:
        """Also says whether it is new: asking for a grant that the person holds changes nothing."""
        _require_open(user)
        self._require_lasting()
        site = checked_site(self.storage, self.connection, request.role, request.trial, request.site)
        held = users.held_grants(self.connection, user.id)
        for one in held:
            if (one.role, one.trial, one.site) == (request.role, request.trial, site):
                return one, False
        if len(held) >= MAX_GRANTS:
            raise InvalidInput("", f"a person holds at most {MAX_GRANTS} grants; end some first")
        self._require_one_side(user, request)
        row = GrantRow(
            secrets.token_hex(8),
            self.chain.events + 1,
            user.id,
            request.role,
            request.trial,
            site,
            now(),
            self.actor.logged(),
        )
        users.add_grant(self.connection, row)
        GrantGiven(**_logged(user, row)).record(self.connection, self.chain, self.actor.logged())
        return row, True

    def _require_lasting(self) -> None:
        token = tokens.find(self.connection, self.actor.token_id) if self.actor.token_id else None
        if token and token.expires_at:
            raise WrongRole("A token that expires cannot give roles or links, since they would outlast it.")

    def _require_one_side(self, user: UserRow, request: GrantRequest) -> None:
        for other in users.grants_of_address(self.connection, user.email):
            if on_opposite_sides(other.role, request.role) and self._share_a_trial(other, request.trial):
                where = f"in the trial {quoted(other.trial)}" if other.trial else "in every trial"
                raise Conflict(
                    "blinding-conflict",
                    f"{user.email} {'held' if other.ended_at else 'holds'} the {other.role} role {where}, so "
                    f"they cannot be given the {request.role} role there. Nobody has a blinded and an "
                    "unblinded role in one trial, even one after the other.",
                )

    def _share_a_trial(self, other: GrantRow, trial: str | None) -> bool:
        if other.trial is not None:
            return trial in (None, other.trial)
        # A grant for every trial never reached those that were defined after it ended.
        return other.ended_at is None or trials.existed(self.connection, trial, other.ended_at)

    def send_link(self, user: UserRow) -> Invitation:
        self._require_lasting()
        link = send_invitation(self.storage, self.connection, self.chain, self.actor, user, self.by_mail)
        return Invitation(mailed=self.by_mail, link=link)

    def send_link_if_waiting(self, user: UserRow, added: Sequence[GrantRow]) -> Invitation:
        waiting = any(is_waiting(user, grant) for grant in added)
        return self.send_link(user) if waiting and self.may_send_link(user) else Invitation()

    def may_send_link(self, user: UserRow) -> bool:
        return self.actor.may_send_link(users.held_grants(self.connection, user.id), self.by_mail)

    def end(self, user: UserRow, grant: GrantRow) -> None:
        users.end_grant(self.connection, grant, now())
        GrantEnded(**_logged(user, grant)).record(self.connection, self.chain, self.actor.logged())

    def reply(self, user: UserRow) -> UserReply:
        return _reply(self.actor, user, users.grants_of(self.connection, [user.id]))


@contextmanager
def changing_accounts(storage: Storage, actor: Actor, by_mail: bool = True) -> Iterator[AccountChange]:
    """Links are mailed if `by_mail` and mail is set up. Otherwise they are returned."""
    actor.require(Action.MANAGE_USERS)
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        yield AccountChange(storage, connection, chain, actor, by_mail and storage.sends_mail)


def invite_user(storage: Storage, actor: Actor, request: UserRequest) -> tuple[InvitedUser, bool]:
    require_may_invite(actor, request)
    with changing_accounts(storage, actor) as change:
        return change.invite(request)


def require_may_invite(actor: Actor, request: UserRequest) -> None:
    for grant in request.grants:
        actor.require_may_grant(grant.role, grant.trial)


def invite_as_operator(storage: Storage, operator: Actor, request: UserRequest) -> InvitedUser:
    """Any role, without asking who may: for those who already hold the database and the master key."""
    with changing_accounts(storage, operator, by_mail=False) as change:
        return change.invite(request, renew=True)[0]


def add_grant(storage: Storage, actor: Actor, user_id: str, request: GrantRequest) -> tuple[GivenGrant, bool]:
    actor.require_may_grant(request.role, request.trial)
    with changing_accounts(storage, actor) as change:
        user = _find(change.connection, user_id)
        grant, is_new = change.grant(user, request)
        sent = change.send_link_if_waiting(user, [grant] if is_new else [])
        return GivenGrant(**vars(_user_grant(user, grant)), **vars(sent)), is_new


def end_grant(storage: Storage, actor: Actor, user_id: str, grant_id: str) -> UserGrant:
    """The role stops working at once. With a person's last role, their sessions and links end too."""
    with changing_accounts(storage, actor) as change:
        connection, user = change.connection, _find(change.connection, user_id)
        grant = next((one for one in users.grants_of(connection, [user.id]) if one.id == grant_id), None)
        if grant is None:
            raise NotFound(f"This person has no grant with the id {quoted(grant_id)}.")
        actor.require_may_end([grant])
        if grant.ended_at is None:
            change.end(user, grant)
            if not users.held_grants(connection, user.id):
                sessions.remove_all(connection, user.id)
                links.remove_all(connection, user.id)
        return _user_grant(user, grant)


def close_account(storage: Storage, actor: Actor, user_id: str) -> UserReply:
    """For good. The record stays, and the address can get a new account."""
    with changing_accounts(storage, actor) as change:
        connection, user = change.connection, _managed(change.connection, actor, user_id)
        held = users.held_grants(connection, user.id)
        actor.require_may_end(held)
        if user.closed_at is None:
            for grant in held:
                change.end(user, grant)
            users.change(
                connection,
                user,
                closed_at=now(),
                password_hash=None,
                encrypted_totp=None,
                recovery_digests=None,
            )
            sessions.remove_all(connection, user.id)
            links.remove_all(connection, user.id)
            AccountClosed(user_id=user.id, name=user.name).record(connection, change.chain, actor.logged())
        return change.reply(user)


def reset_account(storage: Storage, actor: Actor, user_id: str) -> InvitedUser:
    """A new invitation, for someone who has lost theirs, their password or their authenticator app."""
    with changing_accounts(storage, actor) as change:
        user = _managed(change.connection, actor, user_id)
        _require_open(user)
        if not change.may_send_link(user):
            raise WrongRole(
                "A link for this account must come from someone who could give its roles, or from "
                "`urnwise user reset`. An admin never sends one for an account that sees arms."
            )
        sent = change.send_link(user)
        return InvitedUser(**vars(change.reply(user)), **vars(sent))


def reset_as_operator(storage: Storage, operator: Actor, email: str) -> str:
    with changing_accounts(storage, operator, by_mail=False) as change:
        user = users.by_email(change.connection, email)
        if user is None:
            raise NotFound(f"There is no open account with the address {quoted(email)}.")
        return str(change.send_link(user).link)


def list_users(storage: Storage, actor: Actor, paging: Paging) -> Page[UserReply]:
    actor.require(Action.MANAGE_USERS)
    (after,) = paging.numbers()
    with storage.database.transaction() as connection:
        rows = users.page(connection, actor.manages(), actor.trial, after, paging.limit + 1)
        rows, cursor = split(rows, paging.limit, lambda row: row.number)
        grants: dict[str, list[GrantRow]] = {row.id: [] for row in rows}
        for grant in users.grants_of(connection, list(grants)):
            grants[grant.user_id].append(grant)
    return Page(items=[_reply(actor, row, grants[row.id]) for row in rows], next=cursor)


def read_user(storage: Storage, actor: Actor, user_id: str) -> UserReply:
    actor.require(Action.MANAGE_USERS)
    with storage.database.transaction() as connection:
        return _reply(actor, _managed(connection, actor, user_id), users.grants_of(connection, [user_id]))


def list_grants(storage: Storage, actor: Actor, query: GrantQuery) -> Page[PastGrant]:
    """Who held which role when."""
    actor.require(Action.READ_GRANTS, query.trial)
    (after,) = query.numbers()
    with storage.database.transaction() as connection:
        trial = query.trial or actor.trial
        rows = users.history(connection, trial, query.since, query.until, after, query.limit + 1)
    rows, cursor = split(rows, query.limit, lambda row: row[0].number)
    items = [PastGrant(**_fields(grant), name=name, email=email) for grant, name, email in rows]
    return Page(items=items, next=cursor)


def _find(connection: Connection, user_id: str) -> UserRow:
    user = users.find(connection, user_id)
    if user is None:
        raise NotFound(f"There is no person with the id {quoted(user_id)}.")
    return user


def _managed(connection: Connection, actor: Actor, user_id: str) -> UserRow:
    user = _find(connection, user_id)
    if not any(map(actor.manages_grant, users.grants_of(connection, [user_id]))):
        raise WrongRole("This person has no role that you manage.")
    return user


def _require_open(user: UserRow) -> None:
    if user.closed_at is not None:
        raise Conflict("account-closed", "This account is closed for good. Invite the person again.")


def _reply(actor: Actor, user: UserRow, grants: list[GrantRow]) -> UserReply:
    return UserReply(
        id=user.id,
        email=user.email,
        name=user.name,
        status="closed" if user.closed_at else "active" if user.has_signed_up else "invited",
        authenticator=user.encrypted_totp is not None,
        created_at=user.created_at,
        closed_at=user.closed_at,
        grants=[_user_grant(user, grant) for grant in grants if actor.manages_grant(grant)],
    )


def _user_grant(user: UserRow, grant: GrantRow) -> UserGrant:
    return UserGrant(**_fields(grant), waiting=grant.ended_at is None and is_waiting(user, grant))


def _fields(grant: GrantRow) -> dict[str, Any]:
    return vars(grant) | {"granted_by": grant.granted_by["name"]}


def _logged(user: UserRow, grant: GrantRow) -> dict[str, Any]:
    scope = {"role": grant.role, "trial": grant.trial, "site": grant.site}
    return {"user_id": user.id, "name": user.name, "grant_id": grant.id, **scope}
