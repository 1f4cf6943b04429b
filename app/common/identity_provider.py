"""The settings of an OpenID Connect provider."""

from dataclasses import dataclass, field
from urllib.parse import urlsplit

from app.common.errors import UrnwiseError


@dataclass(frozen=True)
class IdentityProvider:
    issuer: str
    client_id: str
    client_secret: str = field(repr=False)

    @classmethod
    def parse(cls, issuer: str, client_id: str, client_secret: str) -> "IdentityProvider":
        given = {
            "ISSUER": issuer.strip(),
            "CLIENT_ID": client_id.strip(),
            "CLIENT_SECRET": client_secret.strip(),
        }
        if missing := [f"URNWISE_OIDC_{name}" for name, value in given.items() if not value]:
            raise UrnwiseError(f"Single sign-on also needs {' and '.join(missing)}.")
        if not is_protected(given["ISSUER"]) or set("?#@") & set(issuer) or "/.well-known/" in issuer:
            raise UrnwiseError(
                "URNWISE_OIDC_ISSUER must be the provider's issuer, such as https://login.example.org, without "
                "/.well-known/openid-configuration. Plain http is allowed only on this machine."
            )
        return cls(*given.values())


def is_loopback(url: str) -> bool:
    return urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1")


def is_protected(url: str) -> bool:
    """Whether a secret can be sent there."""
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0:
            return False
    except ValueError:
        return False
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(url))
