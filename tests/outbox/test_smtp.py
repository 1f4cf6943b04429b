"""One message through a real mail server."""

import socket
import threading
import time
from contextlib import suppress

import pytest

from app.common.errors import UrnwiseError
from app.common.mail import MailServer, mail_address
from app.outbox.mail import Mail, NotDelivered, send_mail
from app.settings import Settings
from tests.support.mail import SENDER, certificate_for, mail_sink, text_of

TO = "nurse@example.org"


def send(url, subject="Hello", text="Some words\n", seconds=20, sender=SENDER):
    send_mail(MailServer.parse(url, sender), "abc", TO, Mail(subject, text), seconds)


@pytest.mark.parametrize("scheme", ["smtps", "smtp+starttls"])
def test_certificates_are_checked(scheme, tmp_path, monkeypatch):
    right, other = (certificate_for(f"127.0.0.{n}", tmp_path / f"{n}.pem") for n in (1, 2))
    with mail_sink(scheme, right) as sink:
        with pytest.raises(NotDelivered, match="certificate was not accepted"):
            send(sink.url)
        monkeypatch.setenv("SSL_CERT_FILE", str(right))
        send(sink.url)
        assert len(sink.messages) == 1
    monkeypatch.setenv("SSL_CERT_FILE", str(other))
    with mail_sink(scheme, other) as sink, pytest.raises(NotDelivered, match="mismatch"):
        send(sink.url)


def test_starttls_never_falls_back_to_plain_text(sink):
    with pytest.raises(NotDelivered, match="does not offer"):
        send(sink.url.replace("smtp", "smtp+starttls"))
    assert not sink.messages


def test_signing_in(tmp_path, monkeypatch):
    certificate = certificate_for("127.0.0.1", tmp_path / "sink.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    with mail_sink("smtp+starttls", certificate, login=(b"unit@example.org", b"a/b#c")) as sink:
        with pytest.raises(NotDelivered, match="user or the password") as refused:
            send(sink.url.replace("//", "//unit%40example.org:wrong@"))
        assert not refused.value.final
        send(sink.url.replace("//", "//unit%40example.org:a%2Fb%23c@"))
        assert len(sink.messages) == 1


@pytest.mark.parametrize(
    "name", ["Zoë 王", "A\r\nBcc: other@example.org", "=?utf-8?q?a=0ABcc:_other@example.org?=", "é" * 200]
)
def test_names_stay_text(sink, name):
    text = f"{name}\n.\n{'x' * 2000}\n".replace("\r", "")
    send(sink.url, f"For {name}", text, sender='"Unité, Essais" <trials@example.org>')
    (message,) = sink.messages
    assert message["Subject"] == " ".join(f"For {name}".split())
    assert message["From"].addresses[0].display_name == "Unité, Essais"
    assert (message.recipients, message["Bcc"], text_of(message)) == ([TO], None, text)


def test_a_server_that_never_finishes_its_answer_is_left():
    def drip(listener):
        with suppress(OSError), listener.accept()[0] as client:
            for _ in range(1000):
                client.sendall(b"220-wait\r\n")
                time.sleep(0.02)
            finished.set()

    finished = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=drip, args=[listener])
        thread.start()
        with pytest.raises(NotDelivered, match="did not answer in time"):
            send(f"smtp://127.0.0.1:{listener.getsockname()[1]}", seconds=0.3)
        thread.join()
    assert not finished.is_set()


@pytest.mark.parametrize(
    "url", ["mail.example.org", "http://u:secret@host:25", "smtp://u:secret/1@host", "smtp://u:secret@:25"]
)
def test_a_wrong_url_is_refused_without_its_password(url):
    with pytest.raises(UrnwiseError, match="URNWISE_SMTP_URL") as refused:
        Settings(smtp_url=url, mail_from=SENDER).mail_server()
    assert "secret" not in str(refused.value)


def test_the_other_settings():
    with pytest.raises(UrnwiseError, match="URNWISE_MAIL_FROM"):
        Settings(smtp_url="smtp://localhost", mail_from=None).mail_server()
    with pytest.raises(UrnwiseError, match="URNWISE_PUBLIC_URL"):
        Settings(public_url="trials.example.org")
    assert Settings(public_url="https://trials.example.org/").public_url == "https://trials.example.org"
    assert [MailServer.parse(f"{s}://h", SENDER).port for s in ("smtp", "smtp+starttls", "smtps")] == [
        25,
        587,
        465,
    ]


def test_addresses():
    assert mail_address(" O'Neil+x@Bücher.Example ") == "O'Neil+x@xn--bcher-kva.example"
    for wrong in ("a", "a@", "a@b, c@d", "A <a@b>", "a@b\nBcc: c@d", "a b@c", "=?utf-8?q?a?=@b", "a@b..c"):
        with pytest.raises(ValueError, match="not one e-mail address"):
            mail_address(wrong)
