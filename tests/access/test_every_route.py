"""Calls every route with every kind of token, and holds each reply and its effects against table.py."""

import re
from collections import namedtuple

import httpx
import pytest

from app.store.tables import events
from tests.access.scanner import secrets_in
from tests.access.stage import ARMS, DIED, KNOWN, LYON
from tests.access.table import ROWS, visible

Holder = namedtuple("Holder", "role trial site")
HOLDERS = [
    Holder("nobody", None, None),
    *(
        Holder(role, trial, None)
        for role in ("admin", "statistician", "board", "auditor")
        for trial in (None, "this", "another")
    ),
    *(
        Holder(role, trial, site)
        for role in ("site", "pharmacy")
        for trial, site in [(None, None), (None, "paris"), ("this", "lyon"), ("this", "*"), ("another", "*")]
    ),
]
CASES = [
    pytest.param(row, blinding, state, id=f"{row.route} {row.case} {blinding} {state}".replace("…", "..."))
    for row in ROWS
    for blinding in (("open", "double") if "…" in row.route else ("double",))
    for state in ("draft", "running", "locked")
    if getattr(row, state)
]
CALCULATORS = {"POST /v1/boundaries", "POST /v1/power"}
# Any insert, update or delete changes a table's count or its sum of row versions.
_VERSIONS = " UNION ALL ".join(
    f"SELECT '{name}', count(*), sum(xmin::text::bigint) FROM {name}" for name in events.metadata.tables
)


def test_the_table_has_exactly_the_routes_of_the_api(unit):
    paths = unit.client.get("/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert {row.operation for row in ROWS} == routes
    written = {
        row.operation for row in ROWS if row.writes and min(row.running or 999, row.draft or 999) < 300
    }
    assert written == {route for route in routes if not route.startswith("GET")} - CALCULATORS


def expected_status(row, holder, state):
    if holder.role not in row.roles.split():
        return 401 if holder.role == "nobody" else 403
    no_site = holder.role in ("site", "pharmacy") and holder.site is None
    outside = {
        "nothing": False,
        "every trial": holder.trial is not None,
        "trial": holder.trial == "another" or no_site,
        "paris": holder.trial == "another" or no_site or holder.site == "lyon",
    }
    if row.covers == "paris's rows":
        return 403 if outside["trial"] else 422 if outside["paris"] else getattr(row, state)
    return 403 if outside[row.covers] else getattr(row, state)


def expected_secrets(row, holder, stage, status):
    other_site = holder.site == "lyon" and row.covers == "paris's rows"
    if status in (401, 403) or other_site or (row.writes and status >= 400):
        return set()
    allowed = visible(holder.role, holder.site, stage.blinding, stage.state == "locked")
    return set(row.shows.split()) & (allowed | set(row.grants.split()))


def call(row, stage, headers):
    """The reply, the tables that it changed, and the types and roles of the events that it added."""
    options = row.send(stage)
    method, path = row.operation.format(trial=stage.id, **options.pop("path", {})).split()
    before, ends = stage.database.execute(_VERSIONS).fetchall(), log_ends(stage)
    reply = stage.unit.client.request(method, path, headers=headers, **options)
    changed = {table for table, *_ in set(stage.database.execute(_VERSIONS)) - set(before)}
    return reply, changed, added_events(stage, ends) if changed else []


def log_ends(stage):
    return dict(stage.database.execute("SELECT log, max(number) FROM events GROUP BY log").fetchall())


def added_events(stage, ends):
    query = "SELECT type, actor->>'role' FROM events WHERE log = %s AND number > %s"
    longer = [log for log, end in log_ends(stage).items() if end != ends.get(log)]
    return [event for log in longer for event in stage.database.execute(query, [log, ends.get(log, 0)])]


def check_effects(row, holder, stage, reply, changed, added, found):
    unblinded = found & {"arms", "results", "urns", "probabilities", "draws", "key"}
    read = ("unblinded_read", holder.role)
    if not reply.is_error:
        changed -= {row.keeps}
    if reply.status_code == 403:
        assert added in ([], [("access_refused", holder.role)])  # a repeat is not logged
        assert changed <= ({"events", "trials"} if added else set())
    elif reply.is_error:
        assert changed == set()
    elif row.writes:
        assert {role for kind, role in added if kind != "unblinded_read"} == {holder.role}
    elif unblinded:
        assert (added, changed) == ([read], {"events", "trials"})
    else:
        assert changed == set() or (added, changed) == ([read], {"events", "trials"})


@pytest.mark.parametrize(("row", "blinding", "state"), CASES)
def test_each_token_gets_what_the_table_says(stages, row, blinding, state):
    stage = stages(blinding, state)
    trials = {"this": stage.id, "another": stages("open", "another").id, None: None}
    for holder in HOLDERS:
        print(holder)  # a failure's output ends with the token at fault
        token = holder.role != "nobody" and stage.unit.token(holder.role, trials[holder.trial], holder.site)
        reply, changed, added = call(row, stage, {"Authorization": f"Bearer {token}"} if token else {})
        status = expected_status(row, holder, state)
        assert reply.status_code == status, reply.text
        found = secrets_in(reply, stage)
        assert found == expected_secrets(row, holder, stage, status)
        if holder.trial:
            assert set(re.findall(r"walked-\w+-\w+", reply.text)) <= {trials[holder.trial]}
        check_effects(row, holder, stage, reply, changed, added, found)
        if reply.is_success:
            row.undo(stage)


@pytest.mark.parametrize(
    ("status", "content", "expected"),
    [
        (409, {"json": {"detail": f"{LYON} is on {ARMS[1].upper()}."}}, {"lyon", "arms"}),
        (200, {"json": {"counts": {ARMS[0]: 3}}}, {"results"}),
        (200, {"json": {"id": KNOWN}, "headers": {"x-note": DIED}}, {"paris", "outcomes"}),
    ],
)
def test_the_scanner_finds_secrets_where_no_route_puts_them(stages, status, content, expected):
    reply = httpx.Response(status, request=httpx.Request("GET", "http://testserver/"), **content)
    assert secrets_in(reply, stages("double", "running")) == expected
