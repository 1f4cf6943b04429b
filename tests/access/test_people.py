"""A person gets from each page of a trial what a token of that role gets, whatever they are in another trial."""

import re

import pytest

from tests.access.scanner import secrets_in
from tests.access.stage import KNOWN
from tests.access.table import ROWS, visible
from tests.support.console import signed_in
from tests.support.people import grant, person
from tests.web.test_every_page import ROUTES

PAGES = [route for route in ROUTES if "{trial}" in route.path]
# Pages name the arms and the outcome's labels, and the scanner cannot tell that from an assignment.
NAMED_TO_ALL = {"arms", "outcomes", "results"}


def granted_by_its_route(role, path):
    """What the table lets this role see only through the API route of the page's name."""
    rows = (row for row in ROWS if row.operation == f"GET /v1/trials/{{trial}}/{path.rpartition('/')[2]}")
    return {secret for row in rows if role in row.roles.split() for secret in row.grants.split()}


@pytest.mark.usefixtures("quick_passwords")
@pytest.mark.parametrize(
    ("role", "site", "elsewhere"),
    [
        ("admin", None, "statistician"),
        ("site", "paris", "statistician"),
        ("site", "lyon", "board"),
        ("auditor", None, "statistician"),
        ("pharmacy", "lyon", "statistician"),
        ("board", None, "admin"),
        ("statistician", None, "admin"),
    ],
)
def test_a_person_sees_what_the_table_gives_their_role(stages, role, site, elsewhere):
    stage, other = stages("double", "running"), stages("open", "another")
    holder = signed_in(stage.unit, role, stage.id, site)
    one = person(stage.unit, grant(elsewhere, other), grant(role, stage, site))
    one.post("/account/role", chosen=one.grants[0])
    allowed, seen = visible(role, site, "double", locked=False), set()
    for route in PAGES:
        path = re.sub(r"{[\w:]+}", "1", route.path.replace("{trial}", stage.id))
        if "POST" in route.methods:
            if role not in route.openapi_extra["action"].roles:
                assert one.post(path, grant=one.grants[0]).status_code == 403, path
            continue
        ours, theirs = (visitor.get(path, id=KNOWN) for visitor in (one, holder))
        assert (ours.status_code, ours.url.path) == (theirs.status_code, theirs.url.path), path
        found = secrets_in(ours, stage)
        assert found == secrets_in(theirs, stage), path
        # The address names a participant of Paris, and a page may repeat it.
        assert found - NAMED_TO_ALL - {"paris"} <= allowed | granted_by_its_route(role, path), path
        seen |= found
    assert seen & allowed
