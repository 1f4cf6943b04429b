"""Signing in with a password and a code, and changing the password."""

from datetime import timedelta
from typing import Literal

from sqlalchemy import Connection

from app.accounts import throttle
from app.accounts.authenticator import FRESH, is_recovery_code, spend_code
from app.accounts.cookies import decrypt_cookie, encrypt_cookie
from app.accounts.links import store_password
from app.accounts.passwords import hash_new_password, is_password
from app.accounts.permissions import NOBODY, logged_person
from app.accounts.sessions import ENDED, Admitted, resume, resume_in, start_session
from app.accounts.tokens import digest_of
from app.audit.events import IdentityBound, PasswordSet, RecoveryCodeUsed, SignInFailed
from app.common.errors import InvalidInput, NotSignedIn
from app.common.mail import fold_email
from app.common.times import now
from app.store import events, links, sessions, users
from app.store.chain import Chain
from app.store.events import SERVICE_LOG, EventFilter
from app.store.storage import Storage
from app.store.users import UserRow

CODE_WITHIN = timedelta(minutes=20)  # of the password; longer than the longest wait for a code
MAX_UNKNOWN_LOGGED = 20  # in an hour, of all the addresses that have no account
_BROWSER = b"browser "
_MAX_PEOPLE_AT_BROWSER = 50
_MARK_BYTES = 8


def sign_in_with_password(
    storage: Storage, email: str, password: str, known_browser: bool = False
) -> Admitted:
    """An address without an account gets the same work, the same waits and the same words."""
    email = fold_email(email)
    counted = throttle.KNOWN_BROWSERS if known_browser else throttle.PASSWORDS
    attempt = counted.admit(storage, email)
    with storage.database.transaction() as connection:
        before = users.by_email(connection, email)
    checked = before.password_hash if before else None
    right = is_password(checked, password)  # slow, so it holds no connection
    with storage.database.transaction() as connection:
        chain, user = events.lock_service_log(connection), users.by_email(connection, email)
        if right and user and user.password_hash == checked:
            counted.forget(connection, email)
            return start_session(connection, chain, user)
        log_failure(connection, chain, user, "password", attempt)
    raise NotSignedIn("The e-mail address or the password is wrong.")


def sign_in_with_code(storage: Storage, secret: str, code: str) -> Admitted:
    """The second step."""
    with storage.database.transaction() as connection:
        user = _awaiting_code(connection, secret)
    recovery = is_recovery_code(code)
    attempt = (throttle.RECOVERY_CODES if recovery else throttle.CODES).admit(storage, user.id)
    with storage.database.transaction() as connection:
        chain, user = events.lock_service_log(connection), _awaiting_code(connection, secret)
        if spend_code(storage, connection, user, code):
            for counted in (throttle.CODES, throttle.RECOVERY_CODES):
                counted.forget(connection, user.id)
            identity = sessions.kept_identity(connection, digest_of(secret))
            if identity and user.oidc_subject is None and not users.by_identity(connection, *identity):
                bind_identity(connection, chain, user, *identity)
            sessions.remove(connection, digest_of(secret))
            if recovery:
                used = RecoveryCodeUsed(
                    user_id=user.id, name=user.name, left=len(user.recovery_digests or [])
                )
                used.record(connection, chain, logged_person(user))
            return start_session(connection, chain, user, second_factor=True)
        log_failure(connection, chain, user, "code", attempt)
    raise InvalidInput("code", "is wrong, or was used already; wait for the app's next code")


def _awaiting_code(connection: Connection, secret: str) -> UserRow:
    found = sessions.touch(connection, digest_of(secret))
    if found and found[0].proof == "awaiting code" and found[1] < CODE_WITHIN:
        user = users.find(connection, found[0].user_id or "")
        if user is not None:
            return user
    raise NotSignedIn(ENDED)


def bind_identity(connection: Connection, chain: Chain, user: UserRow, issuer: str, subject: str) -> None:
    """For good: from now on, the provider opens this account to this subject alone."""
    if user.password_hash is None:  # nobody has used the invitation, and now nobody can
        links.remove_all(connection, user.id)
        users.change(connection, user, link_seen_by=None)
    users.change(connection, user, oidc_issuer=issuer, oidc_subject=subject)
    IdentityBound(user_id=user.id, name=user.name, issuer=issuer).record(
        connection, chain, logged_person(user)
    )


def change_password(storage: Storage, secret: str, current: str, new: str) -> Admitted:
    """It ends every session of the account, and starts one in place of this."""
    session = resume(storage, secret)
    user = session.user
    assert user is not None
    if user.password_hash is None and session.age >= FRESH:
        raise InvalidInput("", "Sign out and sign in again first, to show that it is you.")
    attempt = throttle.KNOWN_BROWSERS.admit(storage, user.email)
    right = user.password_hash is None or is_password(user.password_hash, current)
    with storage.database.transaction() as connection:
        if right:
            throttle.KNOWN_BROWSERS.forget(connection, user.email)
        else:
            log_failure(connection, events.lock_service_log(connection), user, "password", attempt)
    if not right:
        raise InvalidInput("current", "is wrong")
    password_hash = hash_new_password(new, user.name, user.email)
    with storage.database.transaction() as connection:
        chain, session = events.lock_service_log(connection), resume_in(connection, secret)
        store_password(connection, user, password_hash)
        event = PasswordSet(user_id=user.id, name=user.name, by_link=False, authenticator_removed=False)
        event.record(connection, chain, logged_person(user))
        return start_session(connection, chain, user, second_factor=session.proof == "two factors")


def log_failure(
    connection: Connection,
    chain: Chain,
    user: UserRow | None,
    wrong: Literal["password", "code", "identity", "reply"],
    attempt: int,
) -> None:
    """Attempts 1, 2, 4, 8 and so on. An unknown address is left out: it can be a misplaced password."""
    if attempt.bit_count() > 1:
        return
    if user is None:
        wanted = EventFilter([SignInFailed.type_name], since=now() - timedelta(hours=1), newest_first=True)
        # Looking back a fixed number of events keeps this quick in a long log.
        recent = events.page(
            connection, SERVICE_LOG, wanted, chain.events - 10_000, chain.events, MAX_UNKNOWN_LOGGED
        )
        if len(recent) == MAX_UNKNOWN_LOGGED:
            return
    failed = SignInFailed(
        user_id=user.id if user else None, name=user.name if user else None, wrong=wrong, attempt=attempt
    )
    failed.record(connection, chain, NOBODY)


def knows_browser(storage: Storage, cookie: str, email: str) -> bool:
    """Whether this person has signed in at the browser that sent this cookie."""
    return _mark(email) in _marks(storage, cookie)


def remember_browser(storage: Storage, cookie: str, email: str) -> str:
    """The cookie with this person added. A ward's computer has many."""
    marks = list(dict.fromkeys([_mark(email), *_marks(storage, cookie)]))[:_MAX_PEOPLE_AT_BROWSER]
    return encrypt_cookie(storage, _BROWSER, b"".join(marks))


def _mark(email: str) -> bytes:
    return digest_of(fold_email(email))[:_MARK_BYTES]


def _marks(storage: Storage, cookie: str) -> list[bytes]:
    text = decrypt_cookie(storage, _BROWSER, cookie)
    return [text[start : start + _MARK_BYTES] for start in range(0, len(text), _MARK_BYTES)]
