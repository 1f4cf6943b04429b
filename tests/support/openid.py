"""A stand-in OpenID provider on loopback, which can be told to misbehave. The browser tests use a real one."""

import json
import secrets
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from contextlib import contextmanager
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from joserfc import jwt
from joserfc.jwk import ECKey

CLIENT_ID, CLIENT_SECRET = "urnwise", "the+client/secret"


def encoded(content):
    return urlsafe_b64encode(content).rstrip(b"=").decode()


class StandInProvider(ThreadingHTTPServer):
    """`claims`, `userinfo` and `discovery` change what it says. `sign` makes the ID token."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.key = f"http://127.0.0.1:{self.server_port}", ECKey.generate_key("P-256")
        self.claims, self.userinfo, self.discovery, self.codes, self.people = {}, {}, {}, {}, {}
        self.sign = lambda claims: jwt.encode({"alg": "ES256"}, claims, self.key)

    def approve(self, address, subject, email, verified=True):
        """The query with which a browser that was sent to this address comes back."""
        asked, code = dict(parse_qsl(urlsplit(address).query)), secrets.token_hex(8)
        self.codes[code], self.people[code] = (
            asked,
            {"sub": subject, "email": email, "email_verified": verified},
        )
        return {"code": code, "state": asked["state"]}

    def answer(self, path, authorization, form):
        if path == "/keys":
            return 200, {"keys": [self.key.as_dict(private=False)]}
        if path == "/userinfo":
            return 200, self.people[authorization.removeprefix("Bearer ")] | self.userinfo
        if path == "/token":
            return self._tokens(authorization, form)
        places = {f"{name}_endpoint": f"{self.url}/{name}" for name in ("authorization", "token", "userinfo")}
        return 200, {"issuer": self.url, "jwks_uri": f"{self.url}/keys", **places, **self.discovery}

    def _tokens(self, authorization, form):
        basic = "Basic " + b64encode(b"urnwise:the%2Bclient%2Fsecret").decode()
        if authorization != basic and form.get("client_secret") != CLIENT_SECRET:
            return 401, {"error": "invalid_client"}
        code, now = form["code"], int(time.time())
        asked = self.codes.pop(code, None)
        if not asked or asked["code_challenge"] != encoded(sha256(form["code_verifier"].encode()).digest()):
            return 400, {"error": "invalid_grant"}
        claims = {"iss": self.url, "aud": CLIENT_ID, "iat": now, "exp": now + 60, "nonce": asked["nonce"]}
        claims |= {"sub": self.people[code]["sub"], **self.claims}
        given = {name: value for name, value in claims.items() if value is not None}
        return 200, {"access_token": code, "id_token": self.sign(given)}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()))
        status, document = self.server.answer(self.path, self.headers.get("Authorization"), form)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@contextmanager
def stand_in_provider():
    with StandInProvider() as provider:
        threading.Thread(target=provider.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield provider
        finally:
            provider.shutdown()
