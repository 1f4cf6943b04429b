"""A real SMTP server on loopback, which keeps what it receives."""

import ipaddress
import socket
import ssl
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from sqlalchemy import text

from app.common.mail import MailServer
from app.outbox.dispatch import dispatch
from app.outbox.sender import Sender

SENDER = "Trials Unit <trials@example.org>"
PUBLIC_URL = "https://trials.example.org"


class MailSink:
    """`messages` are parsed, and each has `recipients` and `raw`. `refusal` is the reply to any recipient."""

    def __init__(self, scheme="smtp", certificate=None, login=None):
        self.messages, self.refusal, self._controller = [], None, None
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self._options = {}
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self._options["ssl_context" if scheme == "smtps" else "tls_context"] = context
        if login:
            self._options |= {
                "auth_required": True,
                "authenticator": lambda *asked: AuthResult(success=tuple(asked[-1]) == login, handled=False),
            }

    def start(self):
        self._controller = Controller(
            self, "127.0.0.1", self.port, server_hostname="sink", ready_timeout=30, **self._options
        )
        self._controller.start()

    def stop(self):
        if self._controller:
            self._controller.stop()
            self._controller = None

    @property
    def settings(self):
        """For `serving`, or for `Settings`."""
        return {"smtp_url": self.url, "mail_from": SENDER, "public_url": PUBLIC_URL}

    def serving(self, service):
        """The same service, with its mail sent here."""
        return replace(service, mail_server=MailServer.parse(self.url, SENDER), public_url=PUBLIC_URL)

    def to(self, address):
        return [message for message in self.messages if address in message.recipients]

    def wait_for(self, address, count=1, seconds=30):
        deadline = time.monotonic() + seconds
        while len(self.to(address)) < count:
            assert time.monotonic() < deadline, f"{address} got {len(self.to(address))} of {count} messages"
            time.sleep(0.02)
        return self.to(address)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if not self.refusal:
            envelope.rcpt_tos.append(address)
        return self.refusal or "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = message_from_bytes(envelope.content, policy=policy.default)
        message.recipients, message.raw = envelope.rcpt_tos, envelope.content
        self.messages.append(message)
        return "250 OK"


@contextmanager
def mail_sink(*arguments, **options):
    sink = MailSink(*arguments, **options)
    sink.start()
    try:
        yield sink
    finally:
        sink.stop()


class Outbox:
    """The service's sender, run by hand."""

    def __init__(self, service):
        self.service = service
        self.sender = Sender(service)

    def sql(self, statement, **values):
        with self.service.database.transaction() as connection:
            result = connection.execute(text(statement), values)
            return result.all() if result.returns_rows else None

    def queue(self, to, subject="Welcome", words="Open the link"):
        with self.service.database.transaction() as connection:
            self.service.queue_mail(connection, to, subject, words)

    def send(self):
        dispatch(self.service)
        while self.sender.send_one():
            pass

    def skip_waits(self):
        self.sql("UPDATE deliveries SET due_at = now()")


def text_of(message):
    return message.get_content().replace("\r\n", "\n")


def certificate_for(address, path):
    """Writes a key and its own certificate to one file. A client trusts it through SSL_CERT_FILE."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sink")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(private + certificate.public_bytes(pem))
    return path
