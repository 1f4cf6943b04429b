"""The second factor: an authenticator app's codes (RFC 6238), and recovery codes for when the app is lost."""

import hmac
import re
import secrets
import unicodedata
from dataclasses import dataclass
from datetime import timedelta

import pyotp
from sqlalchemy import Connection

from app.accounts.permissions import logged_person
from app.accounts.sessions import Admitted, Session, resume_in, start_session
from app.accounts.tokens import digest_of
from app.audit.events import AuthenticatorSet
from app.common.errors import InvalidInput
from app.common.times import now
from app.store import events, sessions, users
from app.store.storage import Storage
from app.store.users import UserRow

STEP_SECONDS = 30
RECOVERY_CODES = 10
# Someone who finds a browser signed in must not be able to put their own app on the account.
FRESH = timedelta(minutes=15)
_SECRET = re.compile("[A-Z2-7]{32}")
_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that is mistaken for another
_RECOVERY_LENGTH = 16  # 79 bits, so a fast hash is enough


@dataclass(frozen=True)
class AuthenticatorAdded:
    session: Admitted
    recovery_codes: list[str]


def new_secret(earlier: str | None = None) -> str:
    """`earlier` is kept if it is one, so that a mistyped code does not mean scanning again."""
    return earlier if earlier and _SECRET.fullmatch(earlier) else pyotp.random_base32()


def app_address(secret: str, email: str) -> str:
    return pyotp.TOTP(secret).provisioning_uri(email, issuer_name="Urnwise")


def may_set_up(session: Session) -> bool:
    user = session.user
    proven = user is not None and (user.encrypted_totp is None or session.proof == "two factors")
    return proven and session.age < FRESH


def add_authenticator(storage: Storage, session_secret: str, secret: str, code: str) -> AuthenticatorAdded:
    """It replaces any earlier app and recovery codes, and every session of the account."""
    step = _step_of(secret, _plain(code), after=None) if _SECRET.fullmatch(secret) else None
    if step is None:
        raise InvalidInput(
            "code", "is not the app's code; check that the phone's clock is right, and try again"
        )
    codes = [
        "".join(secrets.choice(_LETTERS) for _ in range(_RECOVERY_LENGTH)) for _ in range(RECOVERY_CODES)
    ]
    with storage.database.transaction() as connection:
        chain, session = events.lock_service_log(connection), resume_in(connection, session_secret)
        if (user := session.user) is None or not may_set_up(session):
            raise InvalidInput("", "Sign out and sign in again first, to show that it is you.")
        users.change(
            connection,
            user,
            encrypted_totp=storage.master_key.encrypt(secret.encode()),
            totp_step=step,
            recovery_digests=[digest_of(one).hex() for one in codes],
        )
        sessions.remove_all(connection, user.id)
        AuthenticatorSet(user_id=user.id, name=user.name).record(connection, chain, logged_person(user))
        admitted = start_session(connection, chain, user, second_factor=True)
    return AuthenticatorAdded(admitted, ["-".join(re.findall("....", one)) for one in codes])


def is_recovery_code(code: str) -> bool:
    """By its form alone."""
    return len(_plain(code)) == _RECOVERY_LENGTH


def spend_code(storage: Storage, connection: Connection, user: UserRow, code: str) -> bool:
    """Whether the code is right. It never is again."""
    if is_recovery_code(code):
        digests, given = user.recovery_digests or [], digest_of(_plain(code)).hex()
        if given in digests:
            users.change(connection, user, recovery_digests=[one for one in digests if one != given])
        return given in digests
    if user.encrypted_totp is None or not storage.master_key.opens(user.encrypted_totp):
        return False
    step = _step_of(storage.master_key.decrypt(user.encrypted_totp).decode(), _plain(code), user.totp_step)
    if step is not None:
        users.change(connection, user, totp_step=step)
    return step is not None


def _step_of(secret: str, code: str, after: int | None) -> int | None:
    """The steps before and after this one count too, since clocks differ."""
    current, codes = int(now().timestamp()) // STEP_SECONDS, pyotp.HOTP(secret)
    for step in range(max(current - 1, (after or 0) + 1), current + 2):
        if hmac.compare_digest(codes.at(step).encode(), code.encode(errors="replace")):
            return step
    return None


def _plain(code: str) -> str:
    return re.sub(r"[\s-]", "", unicodedata.normalize("NFKC", code[:100])).lower()
