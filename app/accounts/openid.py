"""OpenID Connect's authorization code flow, with PKCE. It finds out who someone is, and knows nothing of accounts.

Calls to the provider are asynchronous, so one that hangs holds none of the threads that enrollment needs.
The libraries load at the first sign-in, so a service without a provider does not pay for them.
"""

import asyncio
import json
import secrets
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import cache
from threading import BoundedSemaphore
from typing import Any
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from app.common.errors import NotSignedIn, Unavailable
from app.common.identity_provider import IdentityProvider, is_loopback, is_protected

TIMEOUT_SECONDS = 10.0  # for all the calls of one step together
MAX_REPLY_BYTES = 1_000_000
CLOCK_SKEW_SECONDS = 60
# Only signatures by the provider's own key: neither `none` nor one made with the client's secret.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_WAITING = BoundedSemaphore(20)


class ProviderUnavailable(Unavailable):
    def __init__(self, cause: str) -> None:
        super().__init__(
            "Single sign-on is not working now. Try again in a moment, or sign in with your password. "
            "If it goes on, tell your trials unit.",
            cause,
        )


class BadReply(NotSignedIn):
    """`cause` is for the operator. It never quotes the provider or the browser."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "That single sign-on could not be finished. It was cancelled, took too long, was used already, or "
            "began in another browser. Try again."
        )
        self.cause = cause


@dataclass(frozen=True)
class Flow:
    """What one browser keeps while it is at the provider."""

    state: str = field(default_factory=secrets.token_urlsafe)
    nonce: str = field(default_factory=secrets.token_urlsafe)
    verifier: str = field(default_factory=secrets.token_urlsafe, repr=False)
    back: str | None = None


@dataclass(frozen=True)
class Identity:
    issuer: str
    subject: str
    verified_email: str | None


class _Discovery(BaseModel):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str | None = None
    token_endpoint_auth_methods_supported: list[str] = ["client_secret_basic"]


async def authorization_url(provider: IdentityProvider, redirect_uri: str, flow: Flow) -> str:
    """The provider is asked each time, so that nobody is sent to one that is down."""
    from authlib.oauth2.rfc7636 import create_s256_code_challenge

    async with _calling(provider) as client:
        found = await _discover(client, provider)
        query = {
            "response_type": "code",
            "client_id": provider.client_id,
            "redirect_uri": redirect_uri,
            "scope": "openid email",
            "state": flow.state,
            "nonce": flow.nonce,
            "code_challenge": create_s256_code_challenge(flow.verifier),
            "code_challenge_method": "S256",
            "prompt": "login",  # on a ward's computer, the provider may still remember the last nurse
        }
        return str(httpx.URL(found.authorization_endpoint).copy_merge_params(query))


async def identify(
    provider: IdentityProvider, redirect_uri: str, flow: Flow, reply: Mapping[str, str]
) -> Identity:
    """`reply` is the query with which the browser came back."""
    if not secrets.compare_digest(reply.get("state", "").encode(errors="replace"), flow.state.encode()):
        raise BadReply("the state is not this browser's")
    if "error" in reply or not reply.get("code"):
        raise BadReply("the provider sent no code")
    async with _calling(provider) as client:
        found = await _discover(client, provider)
        if reply.get("iss", found.issuer) != found.issuer:
            raise BadReply("the reply names another issuer")
        grant = {"code": reply["code"], "redirect_uri": redirect_uri, "code_verifier": flow.verifier}
        tokens = await _redeem(client, provider, found, grant)
        keys = await _get(client, "keys", found.jwks_uri)
        claims = _checked(tokens, keys, found.issuer, provider.client_id, flow.nonce)
        about = claims
        if not {"email", "email_verified"} <= claims.keys() and found.userinfo_endpoint:
            bearer = {"Authorization": f"Bearer {tokens.get('access_token')}"}
            about = await _get(client, "userinfo", found.userinfo_endpoint, bearer)
            if about.get("sub") != claims["sub"]:
                raise BadReply("userinfo is about another subject")
    email, verified = about.get("email"), about.get("email_verified")
    vouched = (verified is True or verified == "true") and _is_text(email)  # some providers send the word
    return Identity(found.issuer, claims["sub"], email if vouched else None)


async def _discover(client: httpx.AsyncClient, provider: IdentityProvider) -> _Discovery:
    issuer = provider.issuer.rstrip("/")
    try:
        found = _Discovery.model_validate(
            await _get(client, "discovery", f"{issuer}/.well-known/openid-configuration")
        )
    except ValidationError:
        raise ProviderUnavailable("the discovery document is incomplete") from None
    if found.issuer.rstrip("/") != issuer:
        raise ProviderUnavailable("the discovery document's issuer is not URNWISE_OIDC_ISSUER")
    urls = [found.authorization_endpoint, found.token_endpoint, found.jwks_uri, found.userinfo_endpoint]
    if not all(
        is_protected(url) and (is_loopback(issuer) or not is_loopback(url)) for url in urls if url is not None
    ):
        raise ProviderUnavailable("the discovery document names an address without https, or on this machine")
    return found


async def _redeem(
    client: httpx.AsyncClient, provider: IdentityProvider, found: _Discovery, grant: dict[str, str]
) -> dict[str, Any]:
    form, auth = {"grant_type": "authorization_code", **grant}, None
    if "client_secret_basic" in found.token_endpoint_auth_methods_supported:
        auth = (quote(provider.client_id, safe=""), quote(provider.client_secret, safe=""))  # RFC 6749, 2.3.1
    else:
        form |= {"client_id": provider.client_id, "client_secret": provider.client_secret}
    status, tokens = await _call(client, "token", "POST", found.token_endpoint, data=form, auth=auth)
    if tokens.get("error") == "invalid_grant":
        raise BadReply("the provider refused the code")
    if status != 200:
        raise ProviderUnavailable(f"the token request got status {status}; check the client's id and secret")
    return tokens


def _checked(tokens: dict[str, Any], keys: Any, issuer: str, client_id: str, nonce: str) -> dict[str, Any]:
    """The ID token's claims."""
    from authlib.oidc.core import CodeIDToken
    from joserfc import jws, jwt
    from joserfc.errors import JoseError
    from joserfc.jwk import KeySet

    try:
        registry = jws.JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
        token = jwt.decode(tokens["id_token"], KeySet.import_key_set(keys), registry=registry)
        CodeIDToken(
            token.claims,
            token.header,
            {"iss": {"essential": True, "value": issuer}, "aud": {"essential": True, "value": client_id}},
            {"nonce": nonce, "client_id": client_id, "access_token": tokens.get("access_token")},
        ).validate(leeway=CLOCK_SKEW_SECONDS)
    except (JoseError, ValueError, LookupError, TypeError) as error:
        raise BadReply(f"the ID token failed a check ({type(error).__name__})") from None
    if not _is_text(token.claims["sub"]):
        raise BadReply("the ID token has no usable subject")
    return token.claims


def _is_text(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= 255 and value.isprintable()


@asynccontextmanager
async def _calling(provider: IdentityProvider) -> AsyncIterator[httpx.AsyncClient]:
    if not _WAITING.acquire(blocking=False):
        raise ProviderUnavailable("too many sign-ins are waiting for the provider")
    try:
        async with (
            asyncio.timeout(TIMEOUT_SECONDS),
            httpx.AsyncClient(
                verify=_tls(), timeout=None, trust_env=not is_loopback(provider.issuer)
            ) as client,
        ):
            yield client
    except (TimeoutError, httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise ProviderUnavailable(f"the provider could not be reached ({type(error).__name__})") from None
    finally:
        _WAITING.release()


@cache
def _tls() -> ssl.SSLContext:
    """The system's authorities, where a hospital puts its own."""
    return ssl.create_default_context()


async def _get(
    client: httpx.AsyncClient, what: str, url: str, headers: dict[str, str] | None = None
) -> dict[str, Any]:
    status, document = await _call(client, what, "GET", url, headers=headers)
    if status != 200:
        raise ProviderUnavailable(f"the {what} request got status {status}")
    return document


async def _call(
    client: httpx.AsyncClient, what: str, method: str, url: str, **options: Any
) -> tuple[int, dict[str, Any]]:
    content = bytearray()
    async with client.stream(method, url, **options) as reply:
        async for chunk in reply.aiter_bytes():
            content += chunk
            if len(content) > MAX_REPLY_BYTES:
                raise ProviderUnavailable(f"the {what} reply is too large")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise ProviderUnavailable(f"the {what} reply, with status {reply.status_code}, is not a JSON object")
    return reply.status_code, document
