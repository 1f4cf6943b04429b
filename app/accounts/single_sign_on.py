"""Which account someone gets once the OpenID provider has said who they are."""

from app.accounts import throttle
from app.accounts.openid import Identity
from app.accounts.sessions import Admitted, start_session
from app.accounts.sign_in import bind_identity, log_failure
from app.accounts.tokens import digest_of
from app.common.errors import NotSignedIn
from app.common.mail import fold_email
from app.store import events, sessions, users
from app.store.storage import Storage

_UNVERIFIED = (
    "Single sign-on did not confirm your e-mail address, so we cannot tell which account is yours. "
    "Use the link in your invitation to choose a password instead."
)
# The same words whatever the reason, so that they do not tell who has an account.
_NO_ACCOUNT = (
    "Single sign-on worked, but it opens no account here. "
    "Ask your trials unit to invite you, at the e-mail address that your organization has for you."
)


def sign_in_with_identity(storage: Storage, identity: Identity) -> Admitted:
    """The provider stands in for the password, and never for the authenticator app."""
    issuer, subject, email = identity.issuer, identity.subject, identity.verified_email
    attempt = throttle.IDENTITIES.admit(storage, subject)
    with storage.database.transaction() as connection:
        chain, bound = events.lock_service_log(connection), users.by_identity(connection, issuer, subject)
        user = bound or (users.by_email(connection, fold_email(email)) if email else None)
        if user and (bound or user.oidc_subject is None) and users.held_grants(connection, user.id):
            throttle.IDENTITIES.forget(connection, subject)
            if not bound and user.encrypted_totp is None:
                bind_identity(connection, chain, user, issuer, subject)
            admitted = start_session(connection, chain, user)
            if user.oidc_subject is None:  # binding is for good, so it waits for the app's code
                sessions.keep_identity(connection, digest_of(admitted.secret), issuer, subject)
            return admitted
        log_failure(connection, chain, user, "identity", attempt)
    raise NotSignedIn(_NO_ACCOUNT if bound or email else _UNVERIFIED)


def log_bad_reply(storage: Storage) -> None:
    with storage.database.transaction() as connection:
        log_failure(connection, events.lock_service_log(connection), None, "reply", 1)
