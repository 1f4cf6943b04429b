"""Accounts as the operator meets them: the first people, the commands, backups and the master key."""

import re

import pytest

from app.accounts.first_people import set_up_link
from app.cli.operator import operator
from app.common.errors import UrnwiseError
from app.operations import rotation
from app.operations.backups import back_up, restore
from app.operations.startup import key_place
from tests.operations.places import running
from tests.support.console import Visitor
from tests.support.people import Person, grant, invited, key_of, person

pytestmark = pytest.mark.usefixtures("quick_passwords")
FIRST = {
    "admin_name": "The Manager",
    "admin_email": "manager@example.org",
    "statistician_name": "The Statistician",
    "statistician_email": "statistician@example.org",
}


def link_in(output):
    return re.search(r"^http\S+$", output, re.MULTILINE)[0]


def holder_of(unit, link, email=None):
    return Person(unit, {"id": None, "email": email, "link": link, "grants": []})


def test_the_first_two_people_are_set_up_once(place):
    with running(place) as unit:
        visitor, (key, spare) = Visitor(unit), (key_of(set_up_link(unit.service)) for _ in range(2))
        assert visitor.post("/set-up", FIRST, key="0" * 64).status_code == 404
        assert visitor.get("/welcome", key=key).status_code == 404
        assert (
            visitor.post("/set-up", FIRST, key=key, statistician_email="Manager@example.org").status_code
            == 422
        )
        links = re.findall(r"http\S+key=\w+", visitor.post("/set-up", FIRST, key=key).text)
        for used in (key, spare, key_of(links[0])):
            assert visitor.post("/set-up", FIRST, key=used).status_code == 404
        assert set_up_link(unit.service) is None
        admin, statistician = (holder_of(unit, link).accept() for link in links)
        pages = ("/new-trial", "/jobs")
        assert [admin.get(page).status_code for page in pages] == [200, 403]
        assert [statistician.get(page).status_code for page in pages] == [403, 200]


def test_a_set_up_link_cannot_take_over_a_statistician_who_was_invited_meanwhile(place):
    with running(place) as unit:
        key, statistician = key_of(set_up_link(unit.service)), invited(unit, grant("statistician"))
        visitor = Visitor(unit)
        visitor.get("/sign-in")
        assert (
            visitor.post("/set-up", FIRST, key=key, statistician_email=statistician.email).status_code == 404
        )
        assert statistician.accept().get("/jobs").status_code == 200


def test_a_set_up_link_ends_once_there_are_arms_to_see(place):
    with running(place) as unit:
        key = key_of(set_up_link(unit.service))
        unit.trial().enroll("P1")
        assert Visitor(unit).post("/set-up", FIRST, key=key).status_code == 404
        assert set_up_link(unit.service) is None


def test_the_commands_invite_and_reset(place, run):
    invite = ["user", "invite", "--email", "Board@example.org", "--name", "Board Member", "--role"]
    with running(place) as unit:
        lost, link = (link_in(run(place, *invite, "board")) for _ in range(2))
        assert Visitor(unit).get("/welcome", key=key_of(lost)).status_code == 404
        member = holder_of(unit, link).accept()
        assert "key=" not in run(place, *invite, "statistician")
        assert member.get("/jobs").status_code == 200
        with pytest.raises(UrnwiseError, match="blinded and an unblinded"):
            run(place, *invite, "admin")
        link = link_in(run(place, "user", "reset", "--email", "BOARD@example.org"))
        assert holder_of(unit, link).accept().get("/jobs").status_code == 200
        assert not member.is_signed_in()


def test_an_authenticator_outlasts_a_new_master_key_and_a_restore_but_a_link_does_not(
    place, elsewhere, tmp_path
):
    with running(place) as unit:
        admin, unused, old = (
            person(unit, grant("admin")),
            invited(unit, grant("site")),
            unit.service.master_key,
        )
        rotation.add_key(unit.service.database, key_place(place))
        rotation.rotate(unit.service.database, key_place(place), operator())
    back_up(place, tmp_path / "backup.zip")
    restore(elsewhere, operator(), tmp_path / "backup.zip")
    with running(elsewhere) as unit:
        assert old.text not in unit.service.master_key.parts
        admin.unit = unit
        browser = admin.elsewhere()
        browser.sign_in()
        assert browser.get("/people").url.path == "/people"
        assert browser.get("/welcome", key=key_of(unused.link)).status_code == 404
