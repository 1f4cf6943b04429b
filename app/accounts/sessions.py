"""The console's sessions. One stands for a token or a person, whose rights it reads anew for each request."""

import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta

from sqlalchemy import Connection

from app.accounts.permissions import Action, Actor, is_waiting, logged_person, needs_second_factor
from app.accounts.tokens import actor_of, authenticate, digest_of
from app.audit.events import SignedIn
from app.common.errors import NotSignedIn, WrongScope
from app.common.model import Model
from app.common.text import Name
from app.store import events, sessions, tokens, trials, users
from app.store.chain import Chain
from app.store.sessions import Proof, SessionRow
from app.store.storage import Storage
from app.store.users import GrantRow, UserRow

ENDED = "Your session has ended. Sign in again."


class SignInRequest(Model):
    token: Name
    person: Name | None = None


@dataclass(frozen=True)
class Admitted:
    """A person's new session."""

    secret: str = field(repr=False)
    email: str
    awaits_code: bool


@dataclass
class Session:
    actors: list[Actor]  # a token's one, or one for each grant that the person can use now
    user: UserRow | None = None
    grants: list[GrantRow] = field(default_factory=list)  # all that the person holds
    chosen: str | None = None  # the grant that was used last
    proof: Proof | None = None
    age: timedelta = timedelta()

    def may(self, action: Action) -> bool:
        return any(actor.may(action) for actor in self.actors)

    def able(self, action: Action, trial: str | None) -> list[Actor]:
        return [one for one in self.actors if one.may(action) and (trial is None or one.covers(trial))]

    @property
    def lacks_second_factor(self) -> bool:
        return self.proof == "one factor" and any(needs_second_factor(one.role) for one in self.grants)


class MustChoose(Exception):
    """Several grants fit, at different sites. A guess could enroll a patient at the wrong one."""


def sign_in(storage: Storage, request: SignInRequest) -> str:
    """With a token. Returns the new session's secret."""
    actor, secret = authenticate(storage, request.token).acting_for(request.person), secrets.token_hex(32)
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        sessions.add(connection, digest_of(secret), SessionRow(token=actor.token_id, person=request.person))
        SignedIn(trial=actor.trial, site=actor.site).record(connection, chain, actor.logged())
    return secret


def start_session(
    connection: Connection, chain: Chain, user: UserRow, second_factor: bool = False
) -> Admitted:
    """Starts a session for a person whom the caller has verified, by a password, a link or in any other way.

    In one transaction: take `chain` from `events.lock_service_log`, then read `user`, then call this. The lock
    keeps the account from being closed or reset in between. In the console, answer with `pages.sign_in.enter`.

    Pass `second_factor` only if one was checked. Otherwise a person with an authenticator app is asked for its
    code next, and a person without one cannot use the roles that need one until they have set it up.
    """
    if user.closed_at is not None:
        raise NotSignedIn("This account is closed.")
    secret, awaits_code = secrets.token_hex(32), user.encrypted_totp is not None and not second_factor
    proof: Proof = "awaiting code" if awaits_code else "two factors" if second_factor else "one factor"
    sessions.add(connection, digest_of(secret), SessionRow(user_id=user.id, proof=proof))
    if not awaits_code:
        SignedIn(trial=None, site=None).record(connection, chain, logged_person(user))
    return Admitted(secret, user.email, awaits_code)


def resume(storage: Storage, secret: str) -> Session:
    with storage.database.transaction() as connection:
        return resume_in(connection, secret)


def resume_in(connection: Connection, secret: str) -> Session:
    found = sessions.touch(connection, digest_of(secret))
    if found is None:
        raise NotSignedIn(ENDED)
    row, age = found
    if row.token is not None:
        return Session([actor_of(tokens.find(connection, row.token)).acting_for(row.person)])
    user = users.find(connection, row.user_id or "")
    if user is None or user.closed_at is not None or row.proof == "awaiting code":
        raise NotSignedIn(ENDED)
    grants = users.held_grants(connection, user.id)
    actors = [
        Actor(None, user.name, one.role, one.trial, one.site, user_id=user.id, grant_id=one.id)
        for one in grants
        if not is_waiting(user, one) and (row.proof == "two factors" or not needs_second_factor(one.role))
    ]
    return Session(actors, user, grants, row.grant_id, row.proof, age)


def pick_actor(storage: Storage, secret: str, session: Session, action: Action, trial: str | None) -> Actor:
    """The grant in which to answer a request. If none fits, it is the nearest, whose refusal says why."""
    able = session.able(action, trial)
    if trial is not None and len(able) > 1:
        able = _with_a_site_in(storage, trial, able) or able
    if not able:
        return next((one for one in session.actors if trial and one.covers(trial)), session.actors[0])
    if chosen := next((one for one in able if one.grant_id == session.chosen), None):
        return chosen
    if trial is None:
        return min(able, key=lambda one: not one.covers(None))  # the widest
    if len({one.site for one in able}) > 1:
        raise MustChoose
    if len(session.actors) > 1:  # the pages of the whole service follow the trial that was opened last
        choose_grant(storage, secret, able[0].grant_id)
    return able[0]


def _with_a_site_in(storage: Storage, trial_id: str, actors: list[Actor]) -> list[Actor]:
    """A grant for every trial can name a site that this trial does not have."""
    found = []
    with storage.database.transaction() as connection:
        if row := trials.find(connection, trial_id):
            for actor in actors:
                with suppress(WrongScope):
                    actor.own_site(storage.definition(connection, row))
                    found.append(actor)
    return found


def choose_grant(storage: Storage, secret: str, grant_id: str | None) -> None:
    """Only a preference among the grants that the person holds: it allows nothing."""
    with storage.database.transaction() as connection:
        sessions.choose_grant(connection, digest_of(secret), grant_id)


def sign_out(storage: Storage, secret: str) -> None:
    with storage.database.transaction() as connection:
        sessions.remove(connection, digest_of(secret))
