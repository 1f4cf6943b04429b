"""Signing in to the console. A session stands in for a token, and ends with it."""

import secrets

from app.accounts.permissions import Actor
from app.accounts.tokens import actor_of, authenticate, digest_of
from app.audit.events import record_in_service_log
from app.common.errors import NotSignedIn
from app.common.model import Model
from app.common.text import Name
from app.store import events, sessions, tokens
from app.trials.service import Service


class SignIn(Model):
    token: Name
    person: Name | None = None


def sign_in(service: Service, request: SignIn) -> str:
    """The new session's secret."""
    actor, secret = authenticate(service, request.token).acting_for(request.person), secrets.token_hex(32)
    assert actor.token_id is not None
    with service.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        sessions.add(connection, digest_of(secret), actor.token_id, request.person)
        record_in_service_log(connection, chain, "signed_in", actor, trial=actor.trial, site=actor.site)
    return secret


def resume(service: Service, secret: str) -> Actor:
    with service.database.transaction() as connection:
        session = sessions.touch(connection, digest_of(secret))
        if session is None:
            raise NotSignedIn("Your session has ended. Sign in again.")
        return actor_of(tokens.find(connection, session[0])).acting_for(session[1])


def sign_out(service: Service, secret: str) -> None:
    with service.database.transaction() as connection:
        sessions.remove(connection, digest_of(secret))
