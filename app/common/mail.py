"""E-mail addresses, and the settings that say how mail leaves and where its links lead."""

import re
from dataclasses import dataclass, field
from email.utils import parseaddr
from typing import Annotated
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field

from app.common.errors import UrnwiseError, quoted

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"
_LABEL = r"[a-z0-9]([a-z0-9-]*[a-z0-9])?"
_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}


def mail_address(text: str) -> str:
    """One plain address, with its domain as mail servers spell it."""
    local, _, domain = text.strip().rpartition("@")
    try:
        domain = domain.encode("idna").decode().lower()
    except UnicodeError:
        domain = ""
    # Mail programs would decode "=?", and show another address.
    plain = re.fullmatch(rf"{_ATOM}(\.{_ATOM})*", local) and "=?" not in local
    if not (plain and re.fullmatch(rf"{_LABEL}(\.{_LABEL})*", domain)):
        raise ValueError(f"{quoted(text)} is not one e-mail address, such as name@example.org")
    return f"{local}@{domain}"


MailAddress = Annotated[str, Field(min_length=1, max_length=254), AfterValidator(mail_address)]


def fold_email(text: str) -> str:
    """The form in which an account's address is stored and looked up. Letter case does not count."""
    try:
        return mail_address(text[:300]).lower()
    except ValueError:
        return text.strip()


AccountAddress = Annotated[MailAddress, AfterValidator(str.lower)]


@dataclass(frozen=True)
class MailServer:
    scheme: str
    host: str
    port: int
    user: str | None
    password: str = field(repr=False)
    sender_name: str
    sender: str

    @classmethod
    def parse(cls, url: str, sender: str | None) -> "MailServer":
        """The errors never quote the URL, which can hold a password."""
        try:
            parts = urlsplit(url.strip())
            port = parts.port or _PORTS[parts.scheme]
            whole = parts.scheme in _PORTS and not (parts.path.strip("/") or parts.query or parts.fragment)
            host = (parts.hostname or "").encode("idna").decode()
        except (ValueError, KeyError):
            whole = False
        if not (whole and host):
            raise UrnwiseError(
                "URNWISE_SMTP_URL is not the address of a mail server. Write it as "
                "smtp+starttls://user:password@host:587, or begin it with smtps:// or smtp://. In the user "
                "and the password, write / as %2F, ? as %3F, # as %23 and % as %25."
            )
        user, password = unquote(parts.username or ""), unquote(parts.password or "")
        if not (user + password).isascii():
            raise UrnwiseError("The user and the password in URNWISE_SMTP_URL must be ASCII.")
        name, address = parseaddr(sender or "")
        try:
            address = mail_address(address)
        except ValueError:
            raise UrnwiseError(
                "With URNWISE_SMTP_URL, URNWISE_MAIL_FROM must hold the sender's address, such as "
                "trials@example.org or Trials Unit <trials@example.org>."
            ) from None
        return cls(parts.scheme, host, port, user or None, password, name, address)


def public_url(text: str) -> str:
    """Without a slash at its end."""
    url = text.strip().rstrip("/")
    if not re.fullmatch(r"https?://[^\s/?#@]+", url):
        raise UrnwiseError(
            "URNWISE_PUBLIC_URL must be the address at which people open the console, with no path, such as "
            "https://trials.example.org."
        )
    return url
