"""Signing in to the console. A session stands in for a token, and ends with it."""

import secrets

from app.accounts.permissions import Actor
from app.accounts.tokens import actor_of, authenticate, digest_of
from app.audit.events import SignedIn
from app.common.errors import NotSignedIn
from app.common.model import Model
from app.common.text import Name
from app.store import events, sessions, tokens
from app.store.storage import Storage


class SignInRequest(Model):
    token: Name
    person: Name | None = None


def sign_in(storage: Storage, request: SignInRequest) -> str:
    """The new session's secret."""
    actor, secret = authenticate(storage, request.token).acting_for(request.person), secrets.token_hex(32)
    assert actor.token_id is not None
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        sessions.add(connection, digest_of(secret), actor.token_id, request.person)
        SignedIn(trial=actor.trial, site=actor.site).record(connection, chain, actor.logged())
    return secret


def resume(storage: Storage, secret: str) -> Actor:
    with storage.database.transaction() as connection:
        session = sessions.touch(connection, digest_of(secret))
        if session is None:
            raise NotSignedIn("Your session has ended. Sign in again.")
        return actor_of(tokens.find(connection, session[0])).acting_for(session[1])


def sign_out(storage: Storage, secret: str) -> None:
    with storage.database.transaction() as connection:
        sessions.remove(connection, digest_of(secret))
