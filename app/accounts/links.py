"""One-time links, with which a person chooses their password."""

import secrets
from contextlib import suppress
from datetime import timedelta

from sqlalchemy import Connection

from app.accounts import throttle
from app.accounts.passwords import hash_new_password
from app.accounts.permissions import NOBODY, Actor, logged_person
from app.accounts.sessions import Admitted, start_session
from app.accounts.tokens import digest_of
from app.audit.events import LinkIssued, PasswordSet
from app.common.errors import NotFound, TooManyAttempts
from app.common.mail import fold_email
from app.common.times import now
from app.store import events, links, sessions, users
from app.store.chain import Chain, Document
from app.store.links import LinkRow, Purpose
from app.store.storage import Storage
from app.store.users import UserRow

DEFAULT_URL = "http://127.0.0.1:8000"
LIFETIMES: dict[Purpose, timedelta] = {
    "set-up": timedelta(hours=24),
    "invitation": timedelta(days=7),
    "password": timedelta(hours=1),
}
_INVITATION = """\
Hello {name},

{sender} has sent you this link to Urnwise, the randomization service of your trial. Open it to set up your account:

{link}

The link works once, within 7 days. Do not pass it on. If you did not expect it, tell your trials unit.
"""
_RESET = """\
Hello {name},

Someone asked for a new password for your Urnwise account. If it was you, open this link to choose one:

{link}

The link works once, within an hour. If it was not you, you need do nothing: your password stays as it is.
"""
_NO_RESET = """\
Hello,

Someone asked for a new password for the Urnwise account with this address. The account uses single sign-on, so we \
send no link. Choose "Use single sign-on" on the sign-in page, or ask whoever invited you for a new link.
"""


class DeadLink(NotFound):
    def __init__(self) -> None:
        super().__init__(
            "This link does not work. It was used, it has expired, or a newer one replaced it. "
            "If you have set up your account, sign in. If not, ask for a new link."
        )


def new_link(
    storage: Storage,
    connection: Connection,
    purpose: Purpose,
    user_id: str | None = None,
    seen_by: Document | None = None,
) -> str:
    secret = secrets.token_hex(32)
    links.add(connection, LinkRow(digest_of(secret), purpose, user_id, seen_by, now() + LIFETIMES[purpose]))
    return (
        f"{storage.public_url or DEFAULT_URL}/{'set-up' if purpose == 'set-up' else 'welcome'}?key={secret}"
    )


def send_invitation(
    storage: Storage, connection: Connection, chain: Chain, actor: Actor, user: UserRow, by_mail: bool
) -> str | None:
    """The link, unless it is mailed. Earlier links stop working; a password works until this one is used."""
    seen_by = None if by_mail else actor.reach()
    links.remove_all(connection, user.id)
    link = new_link(storage, connection, "invitation", user.id, seen_by)
    if user.password_hash is None and user.encrypted_totp is None:
        users.change(connection, user, link_seen_by=seen_by)
    issued = LinkIssued(user_id=user.id, name=user.name, purpose="invitation", mailed=by_mail)
    issued.record(connection, chain, actor.logged())
    if not by_mail:
        return link
    sender = actor.name if actor.user_id else "Your trials unit"
    text = _INVITATION.format(name=user.name, sender=sender, link=link)
    storage.queue_mail(connection, user.email, "Your Urnwise account", text)
    return None


def request_reset(storage: Storage, email: str) -> None:
    """Mails a link if the address has an account. The caller learns nothing of that."""
    email = fold_email(email)
    with suppress(TooManyAttempts):
        throttle.RESET_MAILS.admit(storage, email)
        with storage.database.transaction() as connection:
            chain, user = events.lock_service_log(connection), users.by_email(connection, email)
            if user is None or not user.has_signed_up or not storage.sends_mail:
                return
            if user.oidc_subject is not None:  # the address may be someone else's by now
                storage.queue_mail(connection, user.email, "Signing in to Urnwise", _NO_RESET)
                return
            text = _RESET.format(name=user.name, link=new_link(storage, connection, "password", user.id))
            issued = LinkIssued(user_id=user.id, name=user.name, purpose="password", mailed=True)
            issued.record(connection, chain, NOBODY)
            storage.queue_mail(connection, user.email, "A new password for Urnwise", text)


def read_link(storage: Storage, secret: str) -> tuple[LinkRow, UserRow]:
    """It does not use the link up, since mail filters open links too."""
    with storage.database.transaction() as connection:
        return _opened(connection, secret)


def _opened(connection: Connection, secret: str) -> tuple[LinkRow, UserRow]:
    link = links.find(connection, digest_of(secret))
    user = users.find(connection, link.user_id) if link and link.user_id else None
    if link is None or user is None or user.closed_at:
        raise DeadLink
    return link, user


def use_link(storage: Storage, secret: str, password: str) -> Admitted:
    """Sets the password, ends the account's sessions and links, and starts a session."""
    _, user = read_link(storage, secret)
    password_hash = hash_new_password(password, user.name, user.email)
    with storage.database.transaction() as connection:
        chain = events.lock_service_log(connection)
        link, user = _opened(connection, secret)
        removes_factor = link.purpose == "invitation" and user.encrypted_totp is not None
        if link.purpose == "invitation":
            # Nothing stays that the holder of an earlier link could have chosen.
            users.change(
                connection,
                user,
                encrypted_totp=None,
                totp_step=None,
                recovery_digests=None,
                link_seen_by=link.seen_by,
            )
            throttle.CODES.forget(connection, user.id)
        store_password(connection, user, password_hash)
        event = PasswordSet(
            user_id=user.id, name=user.name, by_link=True, authenticator_removed=removes_factor
        )
        event.record(connection, chain, logged_person(user))
        return start_session(connection, chain, user)


def store_password(connection: Connection, user: UserRow, password_hash: str) -> None:
    users.change(connection, user, password_hash=password_hash)
    links.remove_all(connection, user.id)
    sessions.remove_all(connection, user.id)
    for counted in (throttle.PASSWORDS, throttle.KNOWN_BROWSERS):
        counted.forget(connection, user.email)
