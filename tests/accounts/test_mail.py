import re

import pytest
from fastapi.testclient import TestClient

from app.api.application import create_application
from app.outbox.sender import Sender
from tests.support import mail
from tests.support.client import Unit, body, refusal
from tests.support.console import Visitor, text_of
from tests.support.databases import sql
from tests.support.people import Person, address, grant, key_of, person

pytestmark = pytest.mark.usefixtures("quick_passwords")
OTHER = "walnut ferry biscuit ninety"


@pytest.fixture
def unit(service, sink):
    sql(service.database.url, "DELETE FROM deliveries")
    service = sink.serving(service)
    with TestClient(create_application(service)) as client:
        yield Unit(client, service)


def links_for(unit, sink, email):
    sender = Sender(unit.service)
    while sender.send_one():
        pass
    return [re.search(r"\S+key=\w+", mail.text_of(message))[0] for message in sink.to(email)]


def test_a_link_is_mailed_and_never_shown_so_a_later_unblinded_role_works(unit, sink):
    one, other = unit.trial(), unit.trial()
    admin, statistician = unit.caller("admin"), unit.caller("statistician")
    request = {"email": address(), "name": "N", "grants": [grant("site", one)]}
    user = body(admin.post("/users", request, headers={"Host": "other.example"}), 201)
    assert (user["mailed"], user["link"]) == (True, None)
    body(admin.post("/users", request), 200)
    (link,) = links_for(unit, sink, user["email"])
    assert link.startswith(f"{mail.PUBLIC_URL}/welcome?key=")
    nurse = Person(unit, user).accept(link)
    assert not body(statistician.post(f"/users/{nurse.id}/grants", grant("board", other)), 201)["waiting"]
    nurse.add_authenticator()
    assert nurse.get(f"/trials/{other.id}/looks").status_code == 200

    refusal(admin.post(f"/users/{nurse.id}/invitations"), 403)
    assert body(statistician.post(f"/users/{nurse.id}/invitations"), 201)["link"] is None
    assert nurse.elsewhere().accept(links_for(unit, sink, nurse.email)[1], OTHER).secret != nurse.secret


def test_a_forgotten_password_is_reset_but_the_code_is_still_needed(unit, sink):
    board = person(unit, grant("board"))
    browser = board.elsewhere()
    for _ in range(5):
        browser.post("/forgot", email=board.email)
    first, second, _ = links_for(unit, sink, board.email)
    assert board.is_signed_in()
    assert (
        browser.post("/welcome", key=key_of(second), password=OTHER, again=OTHER).url.path == "/sign-in/code"
    )
    assert (board.is_signed_in(), browser.is_signed_in()) == (False, False)
    assert browser.get("/welcome", key=key_of(first)).status_code == 404
    assert [browser.sign_in().status_code, browser.sign_in(OTHER).status_code] == [401, 200]


def test_asking_for_a_reset_does_not_tell_who_has_an_account(unit, sink):
    known, unknown = person(unit, grant("site")).email, address()
    assert len({text_of(Visitor(unit).post("/forgot", email=email)) for email in (known, unknown, "")}) == 1
    assert [len(links_for(unit, sink, email)) for email in (known, unknown)] == [1, 0]
