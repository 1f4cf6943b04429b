"""Sending one message through the mail server."""

import smtplib
import socket
import ssl
import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from email.header import Header
from email.mime.text import MIMEText
from email.policy import compat32
from email.utils import format_datetime, formataddr
from typing import Any

from app.common.mail import MailServer, mail_address
from app.common.times import now

_MAX_LINE = 900  # SMTP allows 998 characters


@dataclass(frozen=True)
class Mail:
    subject: str
    text: str


class NotDelivered(Exception):
    """In our own words: a server's reply can quote the message, and so a link or a participant's id."""

    def __init__(self, cause: str, final: bool = False) -> None:
        super().__init__(cause)
        self.final = final  # trying again would not help


def send_mail(server: MailServer, id: str, to: str, mail: Mail, seconds: float) -> None:
    """Gives up after `seconds`."""
    try:
        to = mail_address(to)
    except ValueError:
        raise NotDelivered("This is not an address that mail can be sent to.", final=True) from None
    content = _encoded(server, id, to, mail)
    try:
        with closing(_connect(server, seconds)) as smtp:
            if server.scheme == "smtp+starttls":
                smtp.starttls(context=ssl.create_default_context())
            if server.user:
                smtp.login(server.user, server.password)
            smtp.sendmail(server.sender, [to], content)
            with suppress(OSError):  # the server has taken the message
                smtp.quit()
    except OSError as error:  # smtplib's and ssl's errors are among these
        raise _explained(error) from None


def _encoded(server: MailServer, id: str, to: str, mail: Mail) -> bytes:
    plain = mail.text.isascii() and all(len(line) < _MAX_LINE for line in mail.text.splitlines())
    message = MIMEText(mail.text, "plain", "us-ascii" if plain else "utf-8")
    subject = " ".join(mail.subject.split())
    # Text that only looks encoded is encoded too, or the reader's program would decode it.
    as_it_is = subject.isascii() and subject.isprintable() and "=?" not in subject
    message["Subject"] = subject if as_it_is else Header(subject, "utf-8", header_name="Subject").encode()
    message["From"] = formataddr((server.sender_name, server.sender))
    message["To"] = to
    message["Date"] = format_datetime(now())
    # The same on each attempt, so that a mail program can drop a second copy.
    message["Message-ID"] = f"<{id}@{server.sender.rpartition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"
    return message.as_bytes(policy=compat32.clone(linesep="\r\n"))


class _Limited(smtplib.SMTP):
    """smtplib limits each wait, but a server that answers a byte at a time could hold it for ever."""

    _timer: threading.Timer | None = None

    def connect(self, *address: Any, **options: Any) -> tuple[int, bytes]:
        self._timer = threading.Timer(self.timeout, self._cut)
        self._timer.daemon = True
        self._timer.start()
        try:
            return super().connect(*address, **options)
        except BaseException:
            self.close()
            raise

    def _cut(self) -> None:
        if connection := self.sock:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        super().close()


class _LimitedTls(_Limited, smtplib.SMTP_SSL):
    pass


def _connect(server: MailServer, seconds: float) -> smtplib.SMTP:
    own_name = server.sender.rpartition("@")[2]  # smtplib would wait for a look-up of this machine's name
    if server.scheme == "smtps":
        context = ssl.create_default_context()
        return _LimitedTls(server.host, server.port, own_name, timeout=seconds, context=context)
    return _Limited(server.host, server.port, own_name, timeout=seconds)


def _explained(error: OSError) -> NotDelivered:
    match error:
        case ssl.SSLCertVerificationError():
            return NotDelivered(f"The mail server's certificate was not accepted: {error.verify_message}")
        case ssl.SSLError():
            return NotDelivered("TLS failed. Check the scheme and the port in URNWISE_SMTP_URL.")
        case smtplib.SMTPNotSupportedError():
            return NotDelivered("The mail server does not offer the STARTTLS or sign-in in URNWISE_SMTP_URL.")
        case smtplib.SMTPAuthenticationError():
            return NotDelivered(f"The mail server refused the user or the password (code {error.smtp_code}).")
        case smtplib.SMTPSenderRefused():
            return NotDelivered(f"The mail server refused the sender (code {error.smtp_code}).")
        case smtplib.SMTPRecipientsRefused():
            code = min(code for code, _ in error.recipients.values())
            return NotDelivered(f"The mail server refused this address (code {code}).", final=code >= 500)
        case smtplib.SMTPDataError():
            code = error.smtp_code
            return NotDelivered(f"The mail server refused the message (code {code}).", final=code >= 500)
        case smtplib.SMTPResponseException() if error.smtp_code >= 400:
            return NotDelivered(f"The mail server refused the connection (code {error.smtp_code}).")
        case smtplib.SMTPException() | TimeoutError():
            return NotDelivered("The mail server did not answer in time, or broke off.")
    return NotDelivered(f"The mail server could not be reached: {error.strerror or 'no connection'}.")
